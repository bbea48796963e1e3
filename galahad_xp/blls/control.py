"""BLLS's options."""

from dataclasses import dataclass

from galahad_xp import sbls
from galahad_xp.core.options import defaults, option
from galahad_xp.lsq.options import EarlyOptions, GradientOptions


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(GradientOptions, EarlyOptions):
    """The options of `blls.solve`, under the names of GALAHAD's specification."""

    _package = "BLLS"

    weight: float = option(0.0, "regularization-weight")
    """GALAHAD's name for `sigma`, the weight of the regularization. A negative value counts as zero."""
    cold_start: int | None = option(None, "cold-start")
    """0 starts on the bounds that the argument `x_stat` names, and any other number ignores `x_stat`. None uses it if
    it is given."""
    stop_d: float | None = option(None, "dual-accuracy-required", least=0)
    """Stop when no entry of the gradient is larger than this, but for those that press a variable against its bound.
    None uses a test that does not depend on the units of the data."""
    stop_p: float | None = option(None, "primal-accuracy-required", least=0)
    """How far x may be outside its bounds. It never is, so any value is met."""
    stop_c: float | None = option(None, "complementary-slackness-accuracy-required", least=0)
    """How large a dual variable times the distance to its bound may be. That is always zero, so any value is met."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes matrices, such as "dense" or "superlu". "auto" chooses."""
    sbls_control: sbls.Control = option(defaults(sbls.Control))
    """SBLS's options, as a `Control` or a dict. Only `symmetric_linear_solver` and `definite_linear_solver` count here:
    they name the library that factorizes."""
    sif_file_name: str = option("BLLSPROB.SIF", "sif-file-name")
    """The file to which `generate_sif_file` writes the problem."""
