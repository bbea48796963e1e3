"""SBLS's front door: form and factorize a preconditioner, and apply it."""

import threading
import warnings
from collections.abc import Mapping
from typing import Any, Self

from galahad_xp.backends.detect import home_of, named
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.log import Log
from galahad_xp.core.options import merged
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger, Times
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller, identify
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.operators import is_operator
from galahad_xp.sbls import arguments
from galahad_xp.sbls.control import FOR_ITERATION, Control
from galahad_xp.sbls.forms import AUGMENTED, NULL_SPACE, SCHUR
from galahad_xp.sbls.leading import BLOCK, EXACT, GIVEN, IDENTITY
from galahad_xp.sbls.preconditioner import Inertia, Preconditioner
from galahad_xp.sbls.verdict import Outcome

_FORMS = {SCHUR: "Schur complement", AUGMENTED: "augmented", NULL_SPACE: "null-space"}


class Factorization:
    """The factors of K_G = [[G, A'], [A, -C]]. `factorize` makes one.

    It can be pickled. The pickle holds the matrices, which are factorized again when it is loaded.

    Attributes
    ----------
    norm_residual : float
        The largest residual of the last solve if `get_norm_residual` is set, and otherwise -1.
    """

    def __init__(self, caller: Caller, control: Control, kind: int, ledger: Ledger, any_inertia: bool) -> None:
        self._caller, self._control, self._ledger, self._log = caller, control, ledger, Log(control)
        self._inner = Preconditioner(kind, control, caller.precision, ledger, any_inertia)
        self._lock, self._ready, self._verdict = threading.Lock(), False, Status.SUCCESS
        self._H: Matrix  # or the caller's G, which takes its place
        self._A: Matrix
        self._C: Matrix | None = None
        self.norm_residual = -1.0

    def _load(self, given: Mapping[str, Any], first: bool, perturbation: float = 0.0) -> None:
        """Check and copy those of H, A, C, D and G that are given, then factorize. Bad input changes nothing."""
        backend, A, C = self._caller.backend, given["A"], given["C"]
        with backend.quiet(), self._ledger.timing("total"):
            for name in filter(lambda name: is_operator(given[name]), "AC"):
                raise InputError(
                    f"{name} must be a matrix here; sbls.solve takes an operator with preconditioner='block'"
                )
            new_A = self._A if A is None else as_matrix(backend, A, "A").copy()
            m, n = new_A.shape
            if n == 0 or not (first or new_A.shape == self._A.shape):
                raise InputError(f"A must have {'a column' if first else f'shape {self._A.shape}'}, not shape {(m, n)}")
            new_H = self._leading(given, n, first)
            new_C = self._C if C is None else arguments.symmetric_matrix(self._caller, C, "C", m)
            if new_C is not None and not backend.xp.any(new_C.column_squares() > 0):
                new_C = None
            self._H, self._A, self._C = new_H, new_A, new_C
            self._ready, self._verdict = False, Status.SUCCESS
            if A is not None or C is not None:
                self._inner.set_constraints(new_A, new_C)
            self._factorize(perturbation)
        if self._log.level:
            self._log.say(repr(self))

    def _leading(self, given: Mapping[str, Any], n: int, first: bool) -> Matrix:
        """H, or the G that was given in its place."""
        backend, kind = self._caller.backend, self._inner.kind
        H, D, G = (given[name] for name in "HDG")
        if not is_operator(H):
            H = H if H is None else arguments.symmetric_matrix(self._caller, H, "H", n)
        elif kind in (IDENTITY, GIVEN):  # which do not look at it
            H = backend.diagonal_matrix(backend.full((n, 1), 1.0))
        else:
            raise InputError("H must be a matrix here; an operator needs G, or preconditioner='block' in sbls.solve")
        if D is None and G is None:
            if kind == GIVEN and first:
                raise InputError("preconditioner 5 ('given') needs the argument G, or its diagonal D")
            return self._H if H is None or kind == GIVEN else H
        arguments.require_kind("G" if D is None else "D", kind)
        if D is None:
            return arguments.symmetric_matrix(self._caller, G, "G", n)
        if G is not None:
            raise InputError("D is the diagonal of G, so give only one of them")
        return backend.diagonal_matrix(checks.vector(backend, D, "D", n) + 0.0)  # a copy

    def _factorize(self, perturbation: float) -> None:
        try:
            self._inner.factorize(self._H, perturbation)
        except FactorizationError as error:
            if error.status is Status.OUT_OF_MEMORY:
                other = " or preconditioner='diagonal'" if self.preconditioner == EXACT else ""
                error.args = (f"{error} sbls.solve needs less with preconditioner='block'{other}.",)
            self._log.complain(str(error))
            raise
        self._ready = True

    def __getstate__(self) -> dict[str, Any]:
        """No library can pickle its factors. An empty array stands for the caller's library and device."""
        caller = self._caller
        with self._lock:
            state: dict[str, Any] = {
                name: M and (M.host() if M.is_sparse else caller.backend.to_host(M.dense()))
                for name, M in zip("HAC", (self._H, self._A, self._C), strict=True)
            }
            self._require_factors()
            state |= {"control": self._control, "kind": self.preconditioner, "perturbation": self.perturbation}
            state["inertia"] = self.inertia and tuple(self.inertia)
        return state | {
            "backend": caller.backend.name,
            "single": caller.single,
            "like": caller.give(caller.backend.full(0, 0.0)),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        home, control, kind = home_of(state["like"]), state["control"], state["kind"]
        caller = Caller(home if state["backend"] == home.name else named(state["backend"]), home, state["single"])
        Factorization.__init__(self, caller, control, kind, Ledger(Log(control)), any_inertia=False)
        given = state | {"D": None, "G": state["H"] if kind == GIVEN else None}
        self._load(given, first=True, perturbation=state["perturbation"])
        self._inner.inertia = state["inertia"] and Inertia(*state["inertia"])

    def _require_factors(self) -> None:
        if not self._ready:
            raise FactorizationError("the last update failed, so there are no factors; update again")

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
        G: MatrixLike = None,
        new_h: int | None = None,
        new_a: int | None = None,
        new_c: int | None = None,
    ) -> Self:
        """Factorize again, in place, with the matrices that are given and the others as they were.

        The ordering and the symbolic factors are kept unless a pattern has grown, and the dependent rows and
        the basis unless A or C is given. `new_h`, `new_a` and `new_c` override those options for this call.
        If G needs a `perturbation` again, the search for it starts from the last.
        """
        flags = {"new_h": new_h, "new_a": new_a, "new_c": new_c}
        control = merged(Control, self._control, {name: value for name, value in flags.items() if value is not None})
        pairs = list(zip((H, A, C), (control.new_h, control.new_a, control.new_c), strict=True))
        H, A, C = (M if new else None for M, new in pairs)
        with self._lock:
            if any(M is not None and new == 2 for M, new in pairs):
                self._inner.forget_analysis()
            self._load({"H": H, "A": A, "C": C, "D": D, "G": G}, first=False)
        self._warn_if_changed()
        return self

    def solve(self, rhs: ArrayLike) -> Array:
        """The solution (x, y) of K_G (x, y) = rhs, stacked as rhs is: (n + m,) or (n + m, k).

        With G = H, it raises `FactorizationError` if the system is proven to have no solution, and warns if it returns
        a point that is not accurate. With any other G it is a preconditioner, and does neither. `status` tells
        of any point that it returns.
        """
        V, outcome = self._solved(rhs)
        if outcome.status is Status.SINGULAR and self.preconditioner == EXACT:
            raise FactorizationError(outcome.message, outcome.status)
        self._verdict = outcome.status
        if outcome.status and self.preconditioner == EXACT and not outcome.is_rounding:
            warnings.warn(outcome.message, RuntimeWarning, stacklevel=2)
        return V

    def _solved(self, rhs: ArrayLike) -> tuple[Array, Outcome]:
        backend = self._caller.backend
        with self._lock, backend.quiet(), self._ledger.timing("total"):
            self._require_factors()
            columns, batch = arguments.right_hand_sides(backend, rhs, self._A.shape, self._control.affine)
            outcome = self._inner.solve(columns)
            if self._control.get_norm_residual:
                self.norm_residual = float(backend.xp.max(abs(columns - self._inner.judge.K @ outcome.V)))
            return self._caller.give(outcome.V if batch else outcome.V[:, 0]), outcome

    def as_operator(self) -> Any:
        """The inverse of K_G as a `LinearOperator`: the `M` of SciPy's, or for CuPy input cupyx's, Krylov solvers.

        It leaves out the part of a vector that no solution fits, and never raises or warns for that.
        """
        caller = self._caller
        return caller.home.linear_operator(sum(self._A.shape), self._applied, caller.single)

    def _applied(self, rhs: ArrayLike) -> Array:
        return self._solved(rhs)[0]

    @property
    def status(self) -> Status:
        """`SUCCESS`, or `RANK_DEFICIENT` if some rows depend on others. If the last point that `solve` returned is
        not accurate, `ILL_CONDITIONED`, or `SINGULAR` for a preconditioner that met a conflict."""
        if not self._ready:
            return Status.FACTORIZATION_FAILED
        return self._verdict or (Status.RANK_DEFICIENT if self.rank_def else Status.SUCCESS)

    @property
    def inertia(self) -> Inertia | None:
        """The numbers of `positive`, `negative` and `zero` eigenvalues of the matrix with H as it was given, before any
        `perturbation`. None if G is not H, or if the factors cannot tell."""
        return self._inner.inertia if self.preconditioner == EXACT else None

    @property
    def rank(self) -> int:
        """The rank of [A, -C]."""
        return self._inner.rows.rank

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


def build(
    caller: Caller, control: Control, kind: int, given: Mapping[str, Any], ledger: Ledger, any_inertia: bool
) -> Factorization:
    """`given` has the caller's H, A, C, D and G."""
    arguments.require_matrices(given)
    for library in (control.symmetric_linear_solver, control.definite_linear_solver):
        caller.backend.library(library)  # raises for an unknown name
    factors = Factorization(caller, control, kind, ledger, any_inertia)
    factors._load(given, first=True)
    return factors


def factorize(
    H: MatrixLike,
    A: MatrixLike,
    C: MatrixLike = None,
    *,
    D: ArrayLike = None,
    G: MatrixLike = None,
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
    G : (n, n) matrix, optional
        G itself, symmetric like H, for the same choice. H may then be an operator.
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
    data, extras = {"H": H, "A": A, "C": C}, {"D": D, "G": G}
    caller, kind = identify(backend, data, extras), arguments.chosen_preconditioner(control, options, extras)
    if kind == BLOCK:
        raise InputError("preconditioner 6 ('block') has no factors; it belongs to sbls.solve")
    factors = build(caller, control, kind, data | extras, Ledger(Log(control)), any_inertia=False)
    factors._warn_if_changed()
    return factors
