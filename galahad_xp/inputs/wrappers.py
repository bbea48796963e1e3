"""Arguments that come wrapped: SciPy's constraint objects, and the objects of pandas and xarray with their labels."""

import sys
import warnings
from typing import Any

from galahad_xp.core.errors import InputError


def unwrapped_bounds(lower: Any, upper: Any, name: str) -> tuple[Any, Any]:
    """The two bounds, which may have come together as a `scipy.optimize.Bounds` in the place of the first."""
    for side, value in ("l", lower), ("u", upper):
        if hasattr(value, "lb") and (hasattr(value, "A") or hasattr(value, "fun")):
            advice = "Only a Bounds can stand there; for linear constraints, use clls.solve"
            raise InputError(f"{name}_{side} is a {type(value).__name__}, which does not bound {name} itself. {advice}")
    if isinstance(lower, tuple) and len(lower) == 2 and upper is None:
        advice = f"For SciPy's (lower, upper), pass {name}_l and {name}_u apart; for two lower bounds, pass a list"
        warnings.warn(f"{name}_l is a pair, which is read as two lower bounds. {advice}.", stacklevel=4)
    if not hasattr(lower, "lb"):
        return lower, upper
    if upper is not None:
        raise InputError(f"{name}_l holds both bounds, so {name}_u must not be given")
    return _sides(lower)


def _sides(bounds: Any) -> tuple[Any, Any]:
    """SciPy stores a scalar bound as an array of one entry."""
    lower, upper = (side[0] if getattr(side, "shape", None) == (1,) else side for side in (bounds.lb, bounds.ub))
    return lower, upper


def unwrapped_constraint(A: Any, c_l: Any, c_u: Any) -> tuple[Any, Any, Any]:
    """A and its bounds, which may have come together as a `scipy.optimize.LinearConstraint`."""
    if not (hasattr(A, "lb") and hasattr(A, "A")):
        return A, *unwrapped_bounds(c_l, c_u, "c")
    if c_l is not None or c_u is not None:
        raise InputError("A is a LinearConstraint with bounds of its own, so c_l and c_u must not be given")
    return A.A, *_sides(A)


def _dimensions(value: Any) -> tuple[Any, ...]:
    """xarray's names, with None for those that it made up."""
    names = getattr(value, "dims", ()) if hasattr(value, "coords") else ()
    return tuple(None if name == f"dim_{axis}" else name for axis, name in enumerate(names))


def numbered_axis(A: Any, b: Any, name: str, axis: Any) -> Any:
    """The axis of b that holds the observations, if a name tells it: `axis` itself, or that of A's rows."""
    own, (rows, columns) = _dimensions(b), (None, None, *_dimensions(A))[-2:]
    if isinstance(axis, str):
        if axis not in own:
            raise InputError(
                f"axis is {axis!r}, but {name} has " + (f"the dimensions {own}" if own else "no named ones")
            )
        axis = own.index(axis)
    if rows is None or not any(own):
        return axis
    if rows in own:
        if isinstance(axis, int) and axis % len(own) != own.index(rows):
            raise InputError(f"the matrix has {rows!r} along its rows, but axis is {name}'s {own[axis % len(own)]!r}")
        return own.index(rows)
    if name == "c" and columns in own and axis is None:  # G is symmetric
        return own.index(columns)
    if (name == "b" and columns is not None and columns in own) or (axis is None and len(own) > 1):
        raise InputError(f"the matrix has {rows!r} along its rows, which is not among {name}'s dimensions {own}")
    return axis


def require_same_dimensions(A: Any, b: Any, axis: Any, vectors: dict[str, Any], sigma: Any) -> None:
    """Axes are paired by position, so a dimension of the batch must have the same place in every argument."""
    own, stack = _dimensions(b), _dimensions(A)[:-2]
    if not any(own) or not (axis is None or (isinstance(axis, int) and -len(own) <= axis < len(own))):
        return
    at = (axis if axis is not None else -1 if len(A.shape if hasattr(A, "shape") else ()) > 2 else 0) % len(own)
    problems = own[:at] + own[at + 1 :]
    expected = {"A": (stack, problems), "sigma": (_dimensions(sigma), problems)}
    for name, value in vectors.items():
        names = _dimensions(value)
        expected[name] = names, (*own[:at], None, *own[at + 1 :]) if len(names) > 1 else (None,)
    for name, (names, wanted) in expected.items():
        for have, want in zip(reversed(names), reversed(wanted), strict=False):
            if have is not None and have != want and (have in problems or want is not None):
                raise InputError(f"{name} has the dimensions {names}, which do not line up with {own}; transpose it")


def require_same_labels(
    A: Any, by_row: dict[str, Any], by_column: dict[str, Any], axis: Any = None, matrix: str = "A"
) -> None:
    """Entries are paired by position, so labelled arguments must list the same labels in the same order.

    A table has its vectors along `axis`, and `matrix` is what A is called.
    """
    if "pandas" not in sys.modules:
        return
    if isinstance(A, list | tuple) and A and hasattr(A[0], "columns"):  # a stack of data frames
        for i, frame in enumerate(A):
            own = {name: V[i] for name, V in by_row.items() if isinstance(V, list | tuple) and len(V) == len(A)}
            require_same_labels(frame, own, {})
            if not A[0].columns.equals(getattr(frame, "columns", A[0].columns)):
                raise InputError(f"A[{i}].columns differs from A[0].columns; align them, or pass plain arrays")
        require_same_labels(A[0], {}, by_column, -1)
        return
    dimensions = getattr(A, "ndim", 0)
    if axis is None:
        axis = -1 if dimensions > 2 else 0
    for side, arguments in ((-2, by_row), (-1, by_column)):
        found = [_labels(matrix, A, side)] if dimensions >= 2 else []
        found += [_labels(name, value, axis) for name, value in arguments.items()]
        labelled = [(name, index) for name, index in found if hasattr(index, "equals")]
        for name, index in labelled[1:]:
            if not index.equals(labelled[0][1]):
                raise InputError(f"{name} differs from {labelled[0][0]}; align them, or pass plain arrays")


def _labels(name: str, value: Any, axis: Any) -> tuple[str, Any]:
    """The index along an axis, if there is one, and what it is called. A vector has only one."""
    ndim = getattr(value, "ndim", 0)
    at = axis % ndim if ndim > 1 and isinstance(axis, int) else 0
    if hasattr(value, "indexes") and ndim:
        return f"{name}.{value.dims[at]}", value.indexes.get(value.dims[at])
    own = "columns" if at else "index"
    return f"{name}.{own}", getattr(value, own, None)
