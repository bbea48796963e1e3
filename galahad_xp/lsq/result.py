"""What both least-squares solvers return."""

from dataclasses import dataclass
from typing import Any

from galahad_xp.backends.detect import home_of
from galahad_xp.core.result import BaseResult
from galahad_xp.core.types import Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(BaseResult):
    """The fields that both least-squares results have. For a batch, each holds a value for every problem."""

    z: Array
    """The dual variables: the rate at which the objective rises with the bound that each variable is on. At least 0 on
    a lower bound, at most 0 on an upper one, and otherwise 0."""
    r: Array | None
    """The residual A x - b, without the weights. It is NaN where b is missing, and None after `solve_gram`."""
    g: Array
    """The gradient of the objective."""
    x_stat: Array
    """-1 for a variable on its lower bound, 1 on its upper bound, 0 between them."""
    obj: float | Array
    """The objective."""
    ls_obj: float | Array
    """The objective without its regularization and its linear term."""
    dual_infeasibility: float | Array
    """The largest part of an entry of the gradient that no bound or sum accounts for. It is 0 at an exact solution."""
    cg_iter: int
    """The number of conjugate-gradient steps."""
    method: str
    """The methods that ran, in order, joined by "+"."""
    ray: Array | None = None
    """If the status is `UNBOUNDED`, a direction in which x can move and the objective fall without end. Its largest
    entry has size 1. In a batch it is zero for the other problems, and it is None if no problem is unbounded."""

    def _shown(self) -> dict[str, Any]:
        stat, status, ls_obj = (home_of(V).to_host(V) for V in (self.x_stat, self.status, self.ls_obj))
        shown = (
            {"solved": f"{(status == 0).sum()} of {status.size} problems"} if status.ndim else {"status": self.status}
        )
        shown["method"] = f"{self.method or 'none needed'}, {self.iter} iteration{'s' * (self.iter != 1)}"
        if self.r is not None and status.size:
            low, high = (2 * ls_obj.min()) ** 0.5, (2 * ls_obj.max()) ** 0.5
            shown["residual norm"] = f"{low:.6g} to {high:.6g}" if status.ndim else f"{high:.6g}"
        return shown | {"on a bound": f"{(stat != 0).sum()} of {stat.size} variables", "obj": self.obj, "x": self.x}
