"""SBLS's front door: form and factorize a preconditioner, and apply it."""

import threading
import warnings
from collections.abc import Mapping
from typing import Any, Self

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.log import Log
from galahad_xp.core.options import given, merged
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger, Times
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller, identify
from galahad_xp.inputs.matrices import as_matrix, as_symmetric
from galahad_xp.inputs.wrappers import require_same_labels
from galahad_xp.sbls.control import FOR_ITERATION, Control
from galahad_xp.sbls.leading import BAND, DIAGONAL, EXACT, GIVEN
from galahad_xp.sbls.preconditioner import AUGMENTED, NULL_SPACE, SCHUR, Preconditioner

_FORMS = {SCHUR: "Schur complement", AUGMENTED: "augmented", NULL_SPACE: "null-space"}
_IMPLIED = {"D": GIVEN, "semi_bandwidth": BAND, "min_diagonal": DIAGONAL}


class Factorization:
    """The factors of K_G = [[G, A'], [A, -C]]. `factorize` makes one.

    Attributes
    ----------
    norm_residual : float
        The largest residual of the last solve if `get_norm_residual` is set, and otherwise -1.
    """

    def __init__(self, caller: Caller, control: Control, kind: int, ledger: Ledger, any_inertia: bool) -> None:
        self._caller, self._control, self._ledger, self._log = caller, control, ledger, Log(control)
        self._inner = Preconditioner(kind, control, caller.precision, ledger, any_inertia)
        self._lock, self._ready = threading.Lock(), False
        self._H: Matrix
        self._A: Matrix
        self._C: Matrix | None = None
        self._D: Array | None = None
        self.norm_residual = -1.0

    def _load(self, H: MatrixLike, A: MatrixLike, C: MatrixLike, D: ArrayLike, first: bool) -> None:
        """Check and copy the matrices that are given, then factorize. Bad input changes nothing."""
        backend, precision = self._caller.backend, self._caller.precision
        with backend.quiet(), self._ledger.timing("total"):
            new_A = self._A if A is None else as_matrix(backend, A, "A").copy()
            m, n = new_A.shape
            if n == 0 or not (first or new_A.shape == self._A.shape):
                raise InputError(f"A must have {'a column' if first else f'shape {self._A.shape}'}, not shape {(m, n)}")
            new_H = self._H if H is None else as_symmetric(backend, H, "H", n, precision)
            new_C = self._C if C is None else as_symmetric(backend, C, "C", m, precision)
            if new_C is not None and not backend.xp.any(new_C.column_squares() > 0):
                new_C = None
            new_D = self._D if D is None else checks.vector(backend, D, "D", n) + 0.0  # a copy
            if (new_D is not None) != (self._inner.kind == GIVEN):
                raise InputError("the argument D goes with preconditioner 5, and only with it")
            self._H, self._A, self._C, self._D = new_H, new_A, new_C, new_D
            self._ready = False
            if A is not None or C is not None:
                self._inner.set_constraints(new_A, new_C)
            try:
                self._inner.factorize(new_H, new_D)
            except FactorizationError as error:
                self._log.complain(str(error))
                raise
            self._ready = True
        if self._log.level:
            self._log.say(repr(self))

    def _warn_if_changed(self) -> None:
        if self.perturbed and self.preconditioner == EXACT:
            warnings.warn(
                f"{self.perturbation:.1e} was added to the diagonal of H to make a preconditioner, so these factors "
                "solve another system. To solve this one as it stands, use sbls.solve.",
                RuntimeWarning,
                stacklevel=3,
            )

    def update(
        self,
        H: MatrixLike = None,
        A: MatrixLike = None,
        C: MatrixLike = None,
        *,
        D: ArrayLike = None,
        new_h: int | None = None,
        new_a: int | None = None,
        new_c: int | None = None,
    ) -> Self:
        """Factorize again, in place, with the matrices that are given and the others as they were.

        The ordering and the symbolic factors are kept unless a pattern has grown, and the dependent rows and
        the basis unless A or C is given. `new_h`, `new_a` and `new_c` override those options for this call.
        """
        flags = {"new_h": new_h, "new_a": new_a, "new_c": new_c}
        control = merged(Control, self._control, {name: value for name, value in flags.items() if value is not None})
        pairs = list(zip((H, A, C), (control.new_h, control.new_a, control.new_c), strict=True))
        H, A, C = (M if new else None for M, new in pairs)
        with self._lock:
            if any(M is not None and new == 2 for M, new in pairs):
                self._inner.forget_analysis()
            self._load(H, A, C, D, first=False)
        self._warn_if_changed()
        return self

    def solve(self, rhs: ArrayLike) -> Array:
        """The solution (x, y) of K_G (x, y) = rhs, stacked as rhs is: (n + m,) or (n + m, k).

        Raises `FactorizationError` if the system is singular and has no solution for this right-hand side.
        """
        backend = self._caller.backend
        with self._lock, backend.quiet(), self._ledger.timing("total"):
            if not self._ready:
                raise FactorizationError("the last update failed, so there are no factors; update again")
            columns, batch = self._right_hand_sides(rhs)
            V = self._inner.solve(columns)
            if self._control.get_norm_residual:
                self.norm_residual = float(backend.xp.max(backend.xp.abs(self._inner.residual(V, columns))))
            return self._caller.give(V if batch else V[:, 0])

    def _right_hand_sides(self, rhs: ArrayLike) -> tuple[Array, bool]:
        backend, xp, (m, n) = self._caller.backend, self._caller.backend.xp, self._A.shape
        if not self._control.affine:
            return checks.right_hand_sides(backend, rhs, "rhs", n + m)
        array = checks.finite_array(backend, rhs, "rhs")
        columns, batch = checks.right_hand_sides(backend, array, "rhs", n if array.shape[:1] == (n,) else n + m)
        if xp.any(columns[n:, :] != 0):
            raise InputError(f"option affine is set, but rhs is not zero after its first {n} rows")
        return xp.concat([columns[:n, :], backend.full((m, columns.shape[1]), 0.0)]), batch

    def as_operator(self) -> Any:
        """The inverse of K_G as a `LinearOperator`: the `M` of SciPy's, or for CuPy input cupyx's, Krylov solvers."""
        return self._caller.home.linear_operator(sum(self._A.shape), self.solve, self._caller.single)

    @property
    def status(self) -> Status:
        """`SUCCESS`, or `RANK_DEFICIENT` if some rows depend on others."""
        if not self._ready:
            return Status.FACTORIZATION_FAILED
        return Status.RANK_DEFICIENT if self.rank_def else Status.SUCCESS

    @property
    def rank(self) -> int:
        """The rank of [A, -C]."""
        return self._inner.rank

    @property
    def rank_def(self) -> bool:
        """Whether some rows of [A, -C] depend on others."""
        return self.rank < self._A.shape[0]

    @property
    def preconditioner(self) -> int:
        """The choice of G that was made, as a number of the option `preconditioner`."""
        return self._inner.kind

    @property
    def factorization(self) -> int:
        """The form in use: 1 Schur complement, 2 augmented, 3 null-space."""
        return self._inner.form

    @property
    def perturbation(self) -> float:
        """What was added to the diagonal of G (of G_22, for the choices with a basis)."""
        return self._inner.perturbation

    @property
    def perturbed(self) -> bool:
        """Whether anything was added to the diagonal of G, to make it definite."""
        return self.perturbation > 0

    @property
    def basis(self) -> Array | None:
        """The indices of the columns of A in its basis, if one was needed."""
        return self._inner.basis and self._caller.give(self._inner.basis.columns)

    @property
    def linear_solver(self) -> str:
        """The library that made the last factorization."""
        return self._ledger.library

    @property
    def factorization_real(self) -> int:
        """The number of entries that the last factorization stored."""
        return self._ledger.factor_entries

    @property
    def time(self) -> Times:
        """The time spent in this object so far."""
        return self._ledger.times()

    def __repr__(self) -> str:
        (m, n), form = self._A.shape, _FORMS.get(self.factorization, "no")
        return (
            f"SBLS factorization: n = {n}, m = {m}, rank {self.rank}, status {self.status.value}\n"
            f"  preconditioner {self.preconditioner}{f' + {self.perturbation:.1e} I' if self.perturbed else ''}, "
            f"{form} form, {self.factorization_real} entries by {self.linear_solver}"
        )


def chosen_preconditioner(control: Control, keywords: Mapping[str, Any], D: ArrayLike) -> int:
    """An option of one preconditioner selects it, unless the control says in so many words that the choice is 0."""
    options = given(control)
    named = set(keywords) if "preconditioner" in options else {*options, *keywords}
    if D is not None:
        named.add("D")
    return control.preconditioner or next((kind for name, kind in _IMPLIED.items() if name in named), EXACT)


def build(
    caller: Caller, control: Control, kind: int, matrices: tuple[Any, ...], ledger: Ledger, any_inertia: bool
) -> Factorization:
    """`matrices` are the caller's H, A, C and D."""
    for name, M in zip("HA", matrices, strict=False):
        if M is None:
            raise InputError(f"{name} must be a matrix; galahad_xp.matrix('zero', shape) makes an empty one")
    H, A, C, D = matrices
    require_same_labels(A, {"C": C}, {"H": H, "D": D})
    for library in (control.symmetric_linear_solver, control.definite_linear_solver):
        caller.backend.library(library)  # raises for an unknown name
    factors = Factorization(caller, control, kind, ledger, any_inertia)
    factors._load(H, A, C, D, first=True)
    return factors


def factorize(
    H: MatrixLike,
    A: MatrixLike,
    C: MatrixLike = None,
    *,
    D: ArrayLike = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Factorization:
    r"""Form and factorize a constraint preconditioner, by default the saddle-point matrix itself.

    $$K_G = \begin{pmatrix} G & A^T \\ A & -C \end{pmatrix}, \qquad G \approx H$$

    With G = H this is the KKT (Karush-Kuhn-Tucker) matrix of a quadratic objective with Hessian H and the constraints
    A x = b. The option `preconditioner` chooses a G that is cheaper to factorize.

    Parameters
    ----------
    H : (n, n) matrix
        Symmetric: whole, or its lower triangle. Dense, sparse or from `galahad_xp.matrix`.
    A : (m, n) matrix
        The constraints, one in each row.
    C : (m, m) matrix, optional
        Symmetric, like H. None is zero.
    D : (n,) array_like, optional
        The diagonal of G, for `preconditioner="given"`.
    control : Control, optional
        Options. Further keywords override them.
    backend : str, optional
        Where to compute: "numpy" or "cupy". By default, where the arguments are.

    Returns
    -------
    Factorization
        It keeps its own copies of the matrices. K_G must have the right inertia: n positive eigenvalues, and a
        negative one for each independent constraint. If it does not, G's diagonal is increased and `perturbed` says
        so, as does a warning if G was H. To solve the system as it stands, whatever its inertia, use `sbls.solve`.

    Raises
    ------
    InputError
        If an argument or an option is invalid.
    FactorizationError
        If K_G is `SINGULAR` or has the `WRONG_INERTIA`, and adding to G's diagonal does not help or is turned off by
        `perturb_to_make_definite`; or if the factors would not fit (`OUT_OF_MEMORY`).

    References
    ----------
    H. S. Dollar, N. I. M. Gould, W. H. A. Schilders and A. J. Wathen (2006), SIAM J. Matrix Analysis and
    Applications 28, 170-189.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> gx.sbls.factorize([[2, 0], [0, 2]], [[1, 1]]).solve([3, 3, 2]).round(6)
    array([1., 1., 1.])
    """
    control = merged(Control, control, options)
    for name in options.keys() & FOR_ITERATION:
        raise InputError(f"option {name} belongs to sbls.solve, which iterates; factorize does not")
    caller = identify(backend, {"H": H, "A": A, "C": C}, {"D": D})
    kind = chosen_preconditioner(control, options, D)
    factors = build(caller, control, kind, (H, A, C, D), Ledger(Log(control)), any_inertia=False)
    factors._warn_if_changed()
    return factors
