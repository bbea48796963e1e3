"""The Newton equations by dense factorizations: of the Gram matrix or, for a wide face, of the o by o one."""

from collections.abc import Callable

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array, Map
from galahad_xp.lsq.local import LocalGram
from galahad_xp.lsq.newton import Solve, hessian_product, with_exact_sums
from galahad_xp.lsq.problem import Problem

_SMALL = 48  # up to this many variables, a face costs about the same whatever its size


class Gram:
    """The Hessian scaled to a unit diagonal. For a large A, only the columns that are asked for are formed."""

    def __init__(self, problem: Problem, local: LocalGram | None) -> None:
        backend = self._backend = problem.backend
        self._A, self._sigma, self._root = problem.A, problem.sigma, backend.xp.sqrt(problem.weights)
        self.whole: Array | None = local and self._finish(local.dense(), self._root)
        self._forget()

    def _forget(self) -> None:
        self._known, self._part = self._backend.arange(0), self._backend.full((0, 0), 0.0)
        self._columns: list[Array] = []

    def _finish(self, G: Array, root: Array) -> Array:
        G = G * root
        G *= root.T
        return self._backend.add_to_diagonal(G, self._sigma * root[:, 0] ** 2) if self._sigma else G

    def form(self) -> Array:
        if self.whole is None:
            self._forget()
            self.whole = self._finish(self._A.gram().dense(), self._root)
        return self.whole

    def submatrices(self, rows: Array) -> Array:
        """The submatrix at the indices rows[:, i], in [:, :, i], for each i."""
        backend, xp, n = self._backend, self._backend.xp, self._A.shape[1]
        if rows.shape[1] > 1:
            return backend.take(xp.reshape(self.form(), (-1,)), n * rows[:, None, :] + rows[None, :, :])
        rows = rows[:, 0]
        if self.whole is None and n > _SMALL and not self._A.is_sparse and 2 * rows.shape[0] <= n:
            G, rows = self._extended(rows)
        else:
            G = self.form()
        return xp.take(backend.take(G, rows), rows, axis=1)[:, :, None]

    def _extended(self, wanted: Array) -> tuple[Array, Array]:
        """The part that is known, grown to hold the wanted columns, and their places in it."""
        backend, xp, (o, n) = self._backend, self._backend.xp, self._A.shape
        if self._known.shape[0] > 2 * max(o, wanted.shape[0]):
            self._forget()
        known = self._known.shape[0]
        places = backend.take(backend.scatter(backend.arange(known) + 1, self._known, n), wanted) - 1
        missing = places < 0
        new = wanted[missing]
        if new.shape[0]:
            root = backend.take(self._root, new)
            columns = self._A.take(columns=new).dense()
            cross = xp.concat([backend.full((0, new.shape[0]), 0.0), *(old.T @ columns for old in self._columns)])
            cross = backend.take(self._root, self._known) * cross * root.T
            corner = self._finish(columns.T @ columns, root)
            self._part = xp.concat([xp.concat([self._part, cross], axis=1), xp.concat([cross.T, corner], axis=1)])
            self._known, self._columns = xp.concat([self._known, new]), [*self._columns, columns]
            places = xp.where(missing, known - 1 + xp.cumulative_sum(xp.astype(missing, xp.int64)), places)
        return self._part, places


class DenseSystem:
    """The `NewtonSystem` for a dense A, or for a sparse one with few columns."""

    compact = rough = False

    def __init__(self, problem: Problem, ledger: Ledger, local: LocalGram | None = None) -> None:
        (o, n), cohorts = problem.A.shape, problem.region.cohorts
        self._problem, self._ledger, self.gram = problem, ledger, Gram(problem, local)
        self._root = problem.backend.xp.sqrt(problem.weights)
        self._rows = o + (0 if cohorts is None else cohorts.count)
        self._wide = n if problem.A.is_sparse else max(2 * self._rows, _SMALL)
        self.footprint = o + n * min(n, self._wide)
        self.grows = n > _SMALL or n > o

    def hessian(self, V: Array) -> Array:
        if self.gram.whole is None:
            return hessian_product(self._problem, V)
        return self.gram.whole @ (V / self._root) / self._root

    def factorize(self, free: Array, shift: Array | None) -> Solve:
        xp = self._problem.backend.xp
        size = int(xp.max(xp.count_nonzero(free, axis=0)))
        if size == 0:
            return lambda u, v: xp.zeros_like(u)
        with self._ledger.timing("factorize"):
            return self._by_rows(free, shift) if size > self._wide else self._by_columns(free, shift, size)

    def _cholesky(self, form: Callable[[], Array], diagonal: Array, size: Array | float) -> Map:
        """Factorize form() + diag(diagonal), shifted by as small a multiple of `size` as will do."""
        backend, order = self._problem.backend, diagonal.shape[0]
        for shift in (2e-16 * order**0.5, 1e-13, 1e-10, 1e-6):
            try:
                solve = backend.cholesky(backend.add_to_diagonal(form(), diagonal + shift * size))
            except FactorizationError:
                continue
            self._ledger.count_factorization("dense", order * (order + 1) // 2)
            return solve
        raise FactorizationError("the Gram matrix could not be factorized")

    def _by_columns(self, free: Array, shift: Array | None, size: int) -> Solve:
        """Factorize the Hessian on each face. With cohorts, add E'E, which makes it definite."""
        problem, backend, xp = self._problem, self._problem.backend, self._problem.backend.xp
        face, cohorts = _Compact(problem, free, size), problem.region.cohorts
        inside = face.pick(xp.astype(free, xp.float64))
        scale = inside * face.pick(self._root)
        diagonal = 1 - inside if shift is None else 1 - inside + face.pick(shift) * scale * scale
        if cohorts is not None:
            normals = scale[:, None, :]
            if not cohorts.is_whole:
                labels = face.pick(cohorts.labels[:, None])[:, None, :]
                normals = xp.where(labels == backend.arange(cohorts.count)[None, :, None], normals, 0.0)
            lengths = xp.sqrt(xp.sum(normals * normals, axis=0)) + 1e-300
            normals = normals / lengths

        def form() -> Array:
            M = self.gram.form()[:, :, None] if face.rows is None else self.gram.submatrices(face.rows)
            if face.rows is None or free.shape[1] > 1:
                M = M * inside[None, :, :]
                if size < free.shape[0] or free.shape[1] > 1:
                    M *= inside[:, None, :]
            if cohorts is not None:
                M += self._products(normals, xp.permute_dims(normals, (1, 0, 2)))
            return M

        inverse = self._cholesky(form, diagonal, 1.0)
        if cohorts is None:
            return lambda u, v: face.place(scale * inverse((scale * face.pick(u))[:, None, :])[:, 0, :])

        bent, across = inverse(normals), xp.permute_dims(normals, (1, 0, 2))
        schur = self._products(across, bent)
        multipliers = backend.cholesky(backend.add_to_diagonal(schur, xp.full_like(lengths, 1e-300)))
        weights = face.place(scale * scale / (1 + diagonal))

        def solve(u: Array, v: Array | None) -> Array:
            d = inverse((scale * face.pick(u))[:, None, :])
            excess = self._products(across, d)
            d = d - self._products(bent, multipliers(excess if v is None else excess - (v / lengths)[:, None, :]))
            return with_exact_sums(problem, face.place(scale * d[:, 0, :]), v, weights)

        return solve

    def _by_rows(self, free: Array, shift: Array | None) -> Solve:
        """Eliminate the variables, and factorize diag(I, 0) + B diag(weights) B' for B = [A; E]."""
        problem, backend, xp = self._problem, self._problem.backend, self._problem.backend.xp
        o, cohorts = problem.A.shape[0], problem.region.cohorts
        B = problem.A.dense() if cohorts is None else xp.concat([problem.A.dense(), cohorts.matrix.dense()])
        added = problem.sigma + 1e-10 * problem.diagonal  # elimination divides by it
        weights = xp.astype(free, xp.float64) / (added if shift is None else added + shift)
        roots = xp.sqrt(weights).T[:, None, :] * B
        S = roots @ roots.mT
        unit = xp.astype(backend.arange(self._rows) < o, xp.float64)[:, None] + xp.zeros_like(weights[:1, :])
        size = xp.linalg.diagonal(S).T + 1e-300
        inverse = self._cholesky(lambda: xp.asarray(xp.permute_dims(S, (1, 2, 0)), copy=True), unit, size)

        def solve(u: Array, v: Array | None) -> Array:
            rhs = B @ (weights * u)
            rhs = rhs if v is None else xp.concat([rhs[:o, :], rhs[o:, :] - v])
            d = weights * (u - B.T @ inverse(rhs[:, None, :])[:, 0, :])
            return with_exact_sums(problem, d, v, weights)

        return solve

    def _products(self, left: Array, right: Array) -> Array:
        """left[:, :, i] @ right[:, :, i] for each i."""
        xp = self._problem.backend.xp
        if left.shape[1] == 1:
            return left * right
        if 1 in (left.shape[0], right.shape[1]):
            return xp.sum(left[:, :, None, :] * right[None, :, :, :], axis=1)
        return xp.permute_dims(xp.permute_dims(left, (2, 0, 1)) @ xp.permute_dims(right, (2, 0, 1)), (1, 2, 0))


class _Compact:
    """The free variables of each column moved to the top, if that makes the matrices much smaller."""

    def __init__(self, problem: Problem, free: Array, size: int) -> None:
        backend, xp = problem.backend, problem.backend.xp
        self._backend, (self._n, count) = backend, free.shape
        self.rows: Array | None = None
        if count == 1 and _SMALL < self._n > size:
            self.rows = xp.nonzero(free[:, 0])[0][:, None]
        elif count > 1 and 3 * size < 2 * self._n:
            self.rows = xp.argsort(xp.astype(~free, xp.int8), axis=0, stable=True)[:size, :]

    def pick(self, V: Array) -> Array:
        if self.rows is None:
            return V
        if V.shape[1] == 1:
            return self._backend.take(V[:, 0], self.rows)
        return self._backend.xp.take_along_axis(V, self.rows, axis=0)

    def place(self, V: Array) -> Array:
        if self.rows is None:
            return V
        backend, xp, count = self._backend, self._backend.xp, V.shape[1]
        places = xp.reshape(self.rows * count + backend.arange(count), (-1,))
        return xp.reshape(backend.scatter(xp.reshape(V, (-1,)), places, self._n * count), (self._n, count))
