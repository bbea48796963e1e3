"""SLLSB's options."""

from dataclasses import dataclass

from galahad_xp.core.options import option
from galahad_xp.lsq.options import EarlyOptions, InteriorOptions

_ALIKE = "all bounds are treated alike"
_BOUNDED = "an unbounded objective is shown by a ray, not by a threshold"
_NO_QPLIB = "no QPLIB file is written"


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(InteriorOptions, EarlyOptions):
    """The options of `sllsb.solve`, under the names of GALAHAD's specification."""

    _package = "SLLSB"

    stop_abs_d: float | None = option(None, "absolute-dual-accuracy", least=0)
    """Stop when the optimality condition g[j] = y[cohort[j]] + z[j] holds to within this. With `stop_rel_d` also None,
    the test does not depend on the units of the data."""
    stop_rel_d: float | None = option(None, "relative-dual-accuracy", least=0)
    """As `stop_abs_d`, but relative to the largest entry of the first gradient. The larger of the two holds."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes matrices, such as "dense" or "superlu". "auto" chooses."""
    infinity: float = option(1e19, "infinity-value")
    """An entry of `x_l` or `x_u` of this size or more is no bound."""
    identical_bounds_tol: float = option(0.0, "identical-bounds-tolerance")
    """Entries of `x_l` and `x_u` that are closer than this are both moved to their mean."""
    treat_zero_bounds_as_general: bool = option(False, "treat-zero-bounds-as-general", inert=_ALIKE)
    """No effect."""
    restore_problem: int = option(2, "restore-problem-on-output", inert="the arguments are never changed")
    """No effect."""
    remove_dependencies: bool = option(True, "remove-linear-dependencies", inert="disjoint cohorts are independent")
    """No effect."""
    reduced_pounce_system: bool = option(
        True, "solve-reduced-pounce-system", inert="a pounce uses the form that suits the matrix"
    )
    """No effect."""
    getdua: bool = option(False, "get-advanced-dual-variables", inert="the dual variables always follow from x0")
    """No effect."""
    treat_separable_as_general: bool = option(
        False, "treat-separable-as-general", inert="all objectives are treated alike"
    )
    """No effect."""
    obj_unbounded: float = option(-1e32, "minimum-objective-before-unbounded", inert=_BOUNDED)
    """No effect."""
    potential_unbounded: float = option(-10.0, "minimum-potential-before-unbounded", inert=_BOUNDED)
    """No effect."""
    array_syntax_worse_than_do_loop: bool = option(False, "array-syntax-worse-than-do-loop", inert="it is for Fortran")
    """No effect."""
    generate_qplib_file: bool = option(False, "generate-qplib-file", choices=(False,))
    """Must stay off: the QPLIB format is not written. `generate_sif_file` writes the problem to a file."""
    qplib_file_name: str = option("SLLSBPROB.qplib", "qplib-file-name", inert=_NO_QPLIB)
    """No effect."""
    qplib_file_device: int = option(53, "qplib-file-device", inert=_NO_QPLIB)
    """No effect."""
