"""What every iterative solver returns."""

from dataclasses import dataclass
from typing import Any, ClassVar

from galahad_xp.core.monitor import Progress
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Times
from galahad_xp.core.types import Array

_SHOWN = 6  # the most entries of a vector that are printed


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BaseResult:
    """The fields that all results have."""

    _title: ClassVar[str] = ""
    _summary: ClassVar[tuple[str, ...]] = ()

    x: Array
    """The solution, or the best point found."""
    status: Status | Array
    """How the solve ended. For a batch of fits, an integer array with an entry for each problem."""
    success: bool
    """Whether the stopping test was met (by every column of a batch)."""
    message: str
    """The status in words."""
    iter: int
    """The number of iterations (for a batch, of its slowest column)."""
    time: Times
    """Where the time went. `float(time)` is the elapsed time in seconds."""
    history: tuple[Progress, ...]
    """A dict of figures for each iteration, which `galahad_xp.plot.history` draws."""
    nfacts: int
    """The number of matrix factorizations."""
    factorization_real: int
    """The number of entries that the last factorization stored."""
    linear_solver: str
    """The library that made the last factorization, or "" if there was none."""

    def __repr__(self) -> str:
        lines = [f"  {name:<15}{_brief(value)}" for name, value in self._shown().items()]
        return "\n".join([f"{self._title}: {self.message}", *lines, f"  {'time':<15}{self.time:.3g} s"])

    def _shown(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("status", "iter", *self._summary, "x")}


def _brief(value: Any) -> str:
    if isinstance(value, Status):
        return f"{value.value} ({value.name})"
    if isinstance(value, float):
        return f"{value:.10g}"
    if not hasattr(value, "shape"):
        return str(value)
    if value.ndim > 1:
        return " by ".join(map(str, value.shape)) + " array"
    size = value.shape[0]
    shown = ", ".join(f"{float(value[index]):.6g}" for index in range(min(size, _SHOWN)))
    return f"[{shown}, ...] ({size} entries)" if size > _SHOWN else f"[{shown}]"
