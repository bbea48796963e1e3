"""Scales for the rows and columns of a matrix that do not depend on the units it came in."""

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.types import LEAST, Array, Map
from galahad_xp.linalg.krylov import may_look

_STEPS = 60  # the most conjugate gradient steps in `units`
_ANCHOR = 1e-2  # the weight of a given size beside that of an entry
_NOISE = 1e-14  # some tens of roundings


def balanced(backend: Backend, sums: Map, scale: Array, steps: int, power: float = 0.5, slack: float = 0.0) -> Array:
    """Bring scale * sums(scale) near one, where `sums` is a product with the sizes of a matrix's entries.

    The default power is Ruiz's method, for a symmetric matrix. A power of one is Sinkhorn's, for a `sums` that
    balances the other side first. Empty rows keep their scale. It ends on a step that starts within a factor `slack`.
    """
    xp = backend.xp
    for _ in range(steps):
        excess = scale * sums(scale)
        scale = xp.where(excess > LEAST, scale / excess**power, scale)
        if slack and xp.all((excess > 1 / slack) & (excess < slack)):
            break
    return scale


def equilibration(A: Matrix, passes: int = 4, sizes: Array | None = None) -> tuple[Array, Array]:
    """Scales that bring the columns of A, and lastly its rows, to length one. `sizes` is as for `units`."""
    xp, n = A.backend.xp, A.shape[1]
    unit = units(A, sizes)
    squares = A.scaled(1 / unit[n:, :], unit[:n, :]).squared()

    def inverse(sums: Array) -> Array:
        return xp.where(sums > 0, 1 / sums, 1.0)

    ones = A.backend.full((n, 1), 1.0)
    columns = balanced(A.backend, lambda scale: squares.T @ inverse(squares @ scale), ones, passes, power=1)
    rows = inverse(squares @ columns)
    return xp.sqrt(rows) / unit[n:, :], xp.sqrt(columns) * unit[:n, :]


def rounding_noise(A: Matrix, sizes: Array | None = None) -> Matrix | None:
    """The entries that are rounding errors in the place of zeros, such as cos(pi / 2). None if there are none.

    Such an entry is tiny beside its row and its column, and no choice of units that suits the others explains it.
    """
    backend, xp, n = A.backend, A.backend.xp, A.shape[1]
    magnitudes, ones = abs(A), backend.full((n, 1), 1.0)
    lengths = magnitudes @ ones
    # The column of a variable whose size is not known may be tiny because of its unit.
    weights = backend.clip(magnitudes.T @ xp.where(lengths > LEAST, 1 / lengths, 0.0), 0.0, 1.0)
    suspects = A.up_to(_NOISE * lengths, weights if sizes is None else xp.where(sizes[:n, :] > 0, 1.0, weights))
    if _is_empty(suspects):
        return None
    unit = units(A + -suspects, sizes)[:n, :]
    found = suspects.up_to(_NOISE**0.5 * (magnitudes @ unit), 1 / unit)
    return None if _is_empty(found) else found


def _is_empty(A: Matrix) -> bool:
    return not (A.nnz and A.backend.xp.any(A.row_counts() > 0))


def units(A: Matrix, sizes: Array | None = None) -> Array:
    """Typical sizes of (x, A x), in which the entries of A are as near one as their logarithms can be.

    That leaves a factor for each connected part of A, which the positive entries of `sizes` settle.
    Curtis and Reid (1972), IMA J. Applied Mathematics 10, 118-124.
    """
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    pattern, logs = A.logarithms()
    ones = backend.full((n + m, 1), 1.0)
    sizes = 0 * ones if sizes is None else sizes
    anchors = _ANCHOR * xp.astype(sizes > 0, xp.float64)
    degrees = xp.concat([pattern.T @ ones[n:, :], pattern @ ones[:n, :]]) + anchors
    residual = xp.concat([-(logs.T @ ones[n:, :]), logs @ ones[:n, :]])
    residual = residual + anchors * xp.log(xp.where(sizes > 0, sizes, 1.0))

    # Conjugate gradients on the normal equations, whose matrix is a graph's Laplacian. u is the units' logarithms.
    u, p, rho = 0 * ones, 0 * ones, backend.full(1, 0.0)
    for step in range(_STEPS):
        z = backend.quotient(residual, degrees)
        rho, earlier = backend.dot(residual, z), rho
        if may_look(backend, step) and not xp.any(xp.abs(z) > (1e-3 * _ANCHOR / (1 + degrees) if step else 0.0)):
            break
        p = z + backend.quotient(rho, earlier) * p
        image = degrees * p - xp.concat([pattern.T @ p[n:, :], pattern @ p[:n, :]])
        alpha = xp.where(rho > 1e-16, backend.quotient(rho, backend.dot(p, image)), 0.0)
        u, residual = u + alpha * p, residual - alpha * image
    return xp.exp(u)
