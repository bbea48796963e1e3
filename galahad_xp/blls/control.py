"""BLLS's options."""

from dataclasses import dataclass

from galahad_xp import sbls
from galahad_xp.core.options import defaults, option
from galahad_xp.lsq.options import GradientOptions


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(GradientOptions):
    """The options of `blls.solve`, under the names of GALAHAD's specification."""

    _package = "BLLS"

    weight: float = option(0.0, "regularization-weight")
    """The specification's way to give `sigma`. A negative value counts as zero."""
    cold_start: int | None = option(None, "cold-start")
    """0 starts from `x_stat`, and any other number sets it aside. None uses it if it is given."""
    stop_d: float | None = option(None, "dual-accuracy-required", least=0)
    """Stop when no entry of the projected gradient is larger than this. None is a test free of units."""
    stop_p: float | None = option(None, "primal-accuracy-required", least=0)
    """The accuracy asked of the bounds. They hold exactly, so any value is met."""
    stop_c: float | None = option(None, "complementary-slackness-accuracy-required", least=0)
    """The accuracy asked of complementarity. It holds exactly, so any value is met."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes."""
    sbls_control: sbls.Control = option(defaults(sbls.Control))
    """SBLS's options, as a `Control` or a dict. The two that name a symmetric library count here."""
    sif_file_name: str = option("BLLSPROB.SIF", "sif-file-name")
    """Where `generate_sif_file` writes."""
