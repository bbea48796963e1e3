"""What one of GALAHAD's modules remembers between calls."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from galahad_xp.compat.records import given, ignore, record
from galahad_xp.core.errors import FactorizationError, InputError, StatusError
from galahad_xp.core.options import Options
from galahad_xp.core.status import Status
from galahad_xp.core.types import ArrayLike
from galahad_xp.formats.schemes import arrays_of, matrix
from galahad_xp.inputs.matrices import StoredMatrix


class Pattern(NamedTuple):
    """A matrix without its values."""

    scheme: str
    shape: tuple[int, int]
    indices: dict[str, Any]
    f_indexing: bool

    @classmethod
    def of(
        cls, scheme: str, shape: tuple[int, int], ne: int, row: Any, col: Any, ptr: Any, f_indexing: bool = False
    ) -> "Pattern":
        """Copy the arrays that a scheme needs, and check them. As in GALAHAD, the others are not read."""
        needed = {
            name: array for name, array in {"row": row, "col": col, "ptr": ptr}.items() if name in arrays_of(scheme)
        }
        indices = {name: None if array is None else np.array(array) for name, array in needed.items()}
        pattern = cls(scheme, shape, indices, f_indexing)
        if indices:
            pattern.filled(np.zeros(ne if "ptr" not in indices else np.size(row if "row" in indices else col)))
        return pattern

    def filled(self, values: ArrayLike) -> StoredMatrix:
        values = values if "val" in arrays_of(self.scheme) else None
        return matrix(self.scheme, self.shape, values, **self.indices, f_indexing=self.f_indexing)


class Package(threading.local):
    """The options, the problem and the last `inform` of one module. Each thread sees its own."""

    def __init__(self, name: str, kind: type[Options]) -> None:
        self._name, self._kind = name, kind
        self.terminate()

    def terminate(self) -> None:
        self.inform: dict[str, Any] = {}
        self.keywords: dict[str, Any] = {}
        self.loaded: dict[str, Any] = {}
        self._fault: StatusError | None = None

    def initialize(self) -> dict[str, Any]:
        self.terminate()
        self.inform = record(f"{self._name}_inform")
        return record(f"{self._name}_options")

    def information(self) -> dict[str, Any]:
        self.require(self.inform, "initialize")
        return _copy(self.inform)

    def require(self, done: Any, call: str) -> None:
        if not done:
            raise InputError(f"call {self._name}.{call} first, in this thread")

    @contextmanager
    def loading(self, options: Mapping[str, Any] | None) -> Iterator[None]:
        self.require(self.inform, "initialize")
        self.keywords = given(options or {}, record(f"{self._name}_options"), self._kind)
        self.loaded, self._fault = {}, None
        with self.reporting() as faults:
            yield
        self._fault = faults[0] if faults else None

    def solving(self, **sizes: int) -> bool:
        """Whether there is a problem to solve. A `load` that failed keeps its status."""
        self.require(self.loaded or self._fault, "load")
        for name, size in sizes.items():
            if self.loaded.get(name, size) != size:
                raise InputError(f"{name} is {size}, but load was given {self.loaded[name]}")
        return self._fault is None

    @contextmanager
    def reporting(self) -> Iterator[list[StatusError]]:
        """Turn an error into a status. Every failure gives a warning, as in GALAHAD's modules."""
        self.inform = record(f"{self._name}_inform") | {"status": 0}
        with as_status(self.inform) as faults:
            yield faults
        if not faults and (status := self.inform["status"]) < 0:
            warnings.warn(f"status {status}: {Status(status).message}", RuntimeWarning, stacklevel=4)


@contextmanager
def as_status(inform: dict[str, Any]) -> Iterator[list[StatusError]]:
    """Turn an error into a warning, a status in `inform`, and an entry in the list that is yielded."""
    faults: list[StatusError] = []
    try:
        yield faults
    except StatusError as error:
        faults.append(error.with_traceback(None))
        inform["status"] = int(error.status)
        if isinstance(error, FactorizationError) and "factorization_status" in inform:
            inform["factorization_status"] = int(error.status)
        warnings.warn(f"status {int(error.status)}: {error}", RuntimeWarning, stacklevel=6)


def _copy(inform: dict[str, Any]) -> dict[str, Any]:
    return {key: _copy(value) if isinstance(value, dict) else value for key, value in inform.items()}


def start(x: ArrayLike) -> Any:
    """GALAHAD needs a starting point, and zeros are how its callers say that they have none."""
    return x if x is not None and np.any(x) else None


def weight(sigma: float) -> float:
    """The specifications take a negative one for zero."""
    if sigma < 0:
        ignore(f"sigma is {sigma}, which counts as zero")
    return max(sigma, 0.0)


def unsolved(*sizes: int, statuses: int) -> tuple[Any, ...]:
    """What is returned beside an error's status: NaN, and zeros for the last so many arrays, which are integers."""
    real = len(sizes) - statuses
    return tuple(
        np.full(max(size, 0), np.nan) if place < real else np.zeros(max(size, 0), np.int32)
        for place, size in enumerate(sizes)
    )
