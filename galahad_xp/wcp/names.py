"""The caller's names for rows and variables, and a conflict in those words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array

_NAMED = 8  # the most bounds that a message names


class Bound(NamedTuple):
    """One bound of a conflict."""

    name: Any  # the index, if there are no names
    side: str  # "lower" or "upper"
    value: float


class Row(Bound):
    """A bound on a row of A."""

    is_row = True


class Variable(Bound):
    """A bound on a variable."""

    is_row = False


class Names:
    """By default a data frame's labels, unless those only count. Places are those of v = (x, A x)."""

    def __init__(self, A: Any, shape: tuple[int, int], c_names: Any, x_names: Any) -> None:
        self._n = shape[1]
        self._of_rows = _checked(c_names, _labels(A, 0), "c_names", shape[0], "row")
        self._of_variables = _checked(x_names, _labels(A, 1), "x_names", shape[1], "variable")

    def _find(self, place: int) -> tuple[type[Bound], int, Sequence[Any] | None]:
        return (Variable, place, self._of_variables) if place < self._n else (Row, place - self._n, self._of_rows)

    def bound(self, place: int, side: str, value: float) -> Bound:
        kind, index, names = self._find(place)
        return kind(index if names is None else names[index], side, value)

    def in_words(self, place: int, side: str, value: float) -> str:
        kind, index, names = self._find(place)
        if names is None:
            return f"{'c' if kind is Row else 'x'}_{side[0]}[{index}]"
        return f"{names[index]} {'>=' if side == 'lower' else '<='} {value:.12g}"

    def crossing(self, place: int, lower: Array, upper: Array) -> tuple[list[Bound], str]:
        """A lower bound and the upper bound that it is above, and a phrase for them."""
        low, high = (place, "lower", float(lower[place, 0])), (place, "upper", float(upper[place, 0]))
        _, index, names = self._find(place)
        phrase = f"{self.in_words(*low)} = {low[2]!r} is above {self.in_words(*high)} = {high[2]!r}"
        if names is not None:
            phrase = f"the lower bound {low[2]!r} of {names[index]} is above its upper bound {high[2]!r}"
        return [self.bound(*low), self.bound(*high)], phrase

    def conflict(self, backend: Backend, w: Array, lower: Array, upper: Array, order: Array) -> tuple[list[Bound], str]:
        """The bounds that a certificate w weighs, and a phrase for them.

        They come by falling `order`, the equalities last. The phrase only counts those if they and the bounds are many.
        """
        xp = backend.xp
        places = xp.nonzero(w[:, 0])[0]
        columns = xp.concat([xp.astype(lower == upper, xp.float64), -order, w, xp.where(w > 0, lower, upper)], axis=1)
        rows = sorted(zip(*(backend.to_host(V).tolist() for V in (backend.take(columns, places), places)), strict=True))
        found = [(place, "lower" if weight > 0 else "upper", value) for (*_, weight, value), place in rows]
        equalities = sum(int(row[0]) for row, _ in rows)
        counted = equalities if equalities < len(found) > _NAMED else 0
        left = len(found) - counted
        phrase = ", ".join(self.in_words(*bound) for bound in found[: min(left, _NAMED)])
        phrase += f" and {left - _NAMED} more" if left > _NAMED else ""
        given = " and ".join(self.in_words(*bound) for bound in found[left:]) if counted <= 2 else ""
        phrase += f", given {given or f'{counted} of the equalities'}" if counted else ""
        return [self.bound(*bound) for bound in found], phrase


def _labels(A: Any, axis: int) -> Any:
    if hasattr(A, "indexes") and len(getattr(A, "dims", ())) == 2:
        return A.indexes.get(A.dims[axis])
    return getattr(A, ("index", "columns")[axis], None) if hasattr(A, "columns") else None


def _checked(names: Any, labels: Any, argument: str, size: int, what: str) -> Sequence[Any] | None:
    if names is None:
        labels = None if labels is None else _checked(labels, None, argument, size, what)
        return None if labels == list(range(size)) else labels
    if isinstance(names, str | bytes | set | frozenset) or not hasattr(names, "__len__"):
        raise InputError(f"{argument} must be a sequence with a name for each {what}, not {type(names).__name__}")
    if len(names) != size:
        raise InputError(f"{argument} must have a name for each {what}, which makes {size}, not {len(names)}")
    return names.tolist() if hasattr(names, "tolist") else list(names)
