"""CLLS's options."""

from dataclasses import dataclass

from galahad_xp.core.options import IterationOptions, option


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(IterationOptions):
    """The options of `clls.solve`."""

    _package = "CLLS"

    method: str = option("auto", "method", choices=("auto", "active_set", "interior"), from_galahad=str.lower)
    """Which kind of method runs: "auto" chooses from the sizes, or "active_set" or "interior"."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes matrices, such as "dense" or "superlu". "auto" chooses."""
