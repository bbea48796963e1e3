"""Arguments that come wrapped: SciPy's constraint objects, and pandas objects with their labels."""

import sys
from typing import Any

from galahad_xp.core.errors import InputError


def unwrapped_bounds(lower: Any, upper: Any, name: str) -> tuple[Any, Any]:
    """The two bounds, which may have come together as a `scipy.optimize.Bounds` in the place of the first."""
    if not hasattr(lower, "lb"):
        return lower, upper
    if upper is not None:
        raise InputError(f"{name}_l holds both bounds, so {name}_u must not be given")
    # SciPy stores a scalar bound as an array of one entry.
    lower, upper = (side[0] if getattr(side, "shape", None) == (1,) else side for side in (lower.lb, lower.ub))
    return lower, upper


def unwrapped_constraint(A: Any, c_l: Any, c_u: Any) -> tuple[Any, Any, Any]:
    """A and its bounds, which may have come together as a `scipy.optimize.LinearConstraint`."""
    if not (hasattr(A, "lb") and hasattr(A, "A")):
        return A, *unwrapped_bounds(c_l, c_u, "c")
    if c_l is not None or c_u is not None:
        raise InputError("A is a LinearConstraint with bounds of its own, so c_l and c_u must not be given")
    return A.A, *unwrapped_bounds(A, None, "c")


def require_same_labels(A: Any, by_row: dict[str, Any], by_column: dict[str, Any], axis: Any = None) -> None:
    """Entries are paired by position, so labelled arguments must list the same labels in the same order.

    A table has its vectors along `axis`.
    """
    if "pandas" not in sys.modules:
        return
    for side, arguments in (("index", by_row), ("columns", by_column)):
        labels = {f"A.{side}": getattr(A, side, None)}
        for name, value in arguments.items():
            own = "columns" if axis in (1, -1) and hasattr(value, "columns") else "index"
            labels[f"{name}.{own}"] = getattr(value, own, None)
        labelled = [(name, index) for name, index in labels.items() if hasattr(index, "equals")]
        for name, index in labelled[1:]:
            if not index.equals(labelled[0][1]):  # type: ignore[union-attr]
                raise InputError(f"{name} differs from {labelled[0][0]}; align them, or pass plain arrays")
