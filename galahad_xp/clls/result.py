"""What CLLS returns."""

from dataclasses import dataclass
from typing import Any

from galahad_xp.backends.detect import home_of
from galahad_xp.core.types import Array
from galahad_xp.lsq.result import FitResult
from galahad_xp.wcp import Certificate


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(FitResult):
    """What `clls.solve` returns."""

    _title = "CLLS"

    c: Array
    """The values of the constraints, C x."""
    y: Array
    """Their Lagrange multipliers, with g = C'y + z: the rate at which the objective rises with the bound that each row
    is on. At least 0 on a lower bound, at most 0 on an upper one, and otherwise 0."""
    c_stat: Array
    """-1 for a row on its lower bound, 1 on its upper bound, 0 between them."""
    primal_infeasibility: float | Array
    """The largest distance by which an entry of C x is beyond a bound, or off the one that `y` puts it on."""
    certificate: Certificate | None = None
    """If the status is `INFEASIBLE`, the weights of the bounds that prove it, as WCP gives them. In a batch they are
    zero for the other problems."""
    conflict: Any = None
    """If the status is `INFEASIBLE`, a list of bounds that cannot hold together, each as (name or index, "lower" or
    "upper", value). For a batch, a dict of such lists, by the problem's index in `status`."""

    def _shown(self) -> dict[str, Any]:
        shown, stat = super()._shown(), home_of(self.c_stat).to_host(self.c_stat)
        return shown | {"on a bound": f"{shown['on a bound']}, {(stat != 0).sum()} of {stat.size} constraints"}
