"""SLLSB's options."""

from dataclasses import dataclass

from galahad_xp.core.options import option
from galahad_xp.lsq.options import InteriorOptions

_NO_BOUNDS = "the only bounds of a simplex are zero"


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(InteriorOptions):
    """The options of `sllsb.solve`, under the names of GALAHAD's specification."""

    _package = "SLLSB"

    stop_abs_d: float | None = option(None, "absolute-dual-accuracy", least=0)
    """Stop when no entry of the dual infeasibility is larger than this. With `stop_rel_d` also None, the
    test is free of units."""
    stop_rel_d: float | None = option(None, "relative-dual-accuracy", least=0)
    """The same, relative to the largest entry of the first gradient. The larger of the two holds."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes."""
    infinity: float = option(1e19, "infinity-value", inert=_NO_BOUNDS)
    """No effect."""
    identical_bounds_tol: float = option(0.0, "identical-bounds-tolerance", inert=_NO_BOUNDS)
    """No effect."""
    treat_zero_bounds_as_general: bool = option(False, "treat-zero-bounds-as-general", inert=_NO_BOUNDS)
    """No effect."""
    restore_problem: int = option(2, "restore-problem-on-output", inert="the arguments are never changed")
    """No effect."""
    remove_dependencies: bool = option(True, "remove-linear-dependencies", inert="disjoint cohorts are independent")
    """No effect."""
    reduced_pounce_system: bool = option(
        True, "solve-reduced-pounce-system", inert="a pounce uses the form that suits the matrix"
    )
    """No effect."""
