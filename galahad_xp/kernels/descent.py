"""The arrays of the fused quasi-Newton step, on either device. See descent.h."""

import struct
from typing import Any, NamedTuple, Protocol

import numpy as np

from galahad_xp import kernels
from galahad_xp.core.types import Array

PHASES = 7
RECORD = struct.Struct("28Q")
_FIGURES = 4
_PIECE = 1024  # variables, whose arrays stay in a core's nearest cache
_COPIED = 2**20  # the most numbers of the pairs that move at once
_GRAIN = 4096  # the fewest that are worth a thread


class Stepper(Protocol):
    """What runs the step on one device."""

    xp: Any
    largest_cohort: float  # of the mean size. One team has each cohort to itself.

    def address(self, array: Array) -> int: ...

    def piece(self, variables: int) -> int:
        """How many of all these a team takes."""

    def for_size(self, variables: int, is_dense: bool) -> "Stepper": ...

    def descend(self, record: bytes, count: int, pieces: int, is_first: bool) -> None: ...


class HostStepper:
    xp: Any = np
    largest_cohort = float("inf")

    def __init__(self, build: Any, threads: int = 1) -> None:
        self._build, self._threads = build, threads

    def address(self, array: Array) -> int:
        return array.ctypes.data

    def piece(self, variables: int) -> int:
        return _PIECE

    def for_size(self, variables: int, is_dense: bool) -> "HostStepper":
        """Beside dense products, the cores are BLAS's."""
        is_alone = is_dense or variables < 2 * _GRAIN
        return self if is_alone else HostStepper(self._build, min(kernels.threads(), variables // _GRAIN))

    def descend(self, record: bytes, count: int, pieces: int, is_first: bool) -> None:
        self._build.descend(record, self._threads)


class Pairs(NamedTuple):
    vectors: Array
    inverse: Array
    slot: int  # of the next one
    variables: Array  # the number of each in the whole problem


class Descent:
    """It has the interface of its twin in lsq/methods/descent.py. Its own arrays have the problem first, and the
    variables of each cohort together."""

    def __init__(
        self, stepper: Stepper, z: Array, terms: tuple[Array, ...], groups: tuple[Array | None, int, bool], memory: int
    ) -> None:
        """`terms` are the lower and upper bounds, the weights and sigma. `groups` are the labels of the cohorts, their
        number, and whether the labels rise."""
        labels, cohorts, is_ordered = groups
        xp, (n, count), length = stepper.xp, z.shape, stepper.piece(z.size)
        self._stepper, self._pieces, self._order, starts = stepper, -(-n // length), None, None
        if labels is not None:
            if not is_ordered:
                self._order = xp.argsort(labels, kind="stable")
                self._back, labels = xp.argsort(self._order), labels[self._order]
            labels = xp.ascontiguousarray(labels, np.int64)
            starts = xp.searchsorted(labels, xp.arange(cohorts + 1)).astype(np.int64, copy=False)
        given = [*map(self._inside, terms[:3]), xp.ascontiguousarray(terms[3][:, None], float)]
        self._own = xp.zeros((5, count, n))  # x, z, s and two to work in
        self._own[1] = self._inside(z)
        self._figures = xp.zeros((count, _FIGURES + 3 * memory))
        parts = xp.empty((count, 2 + 2 * memory, self._pieces))
        self._alive, self._memory = (labels, starts, given, parts), memory
        at = stepper.address
        self._before = [count, n, self._pieces, length, memory]
        self._between = [cohorts]
        self._between += [0, 0] if labels is None else [at(labels), at(starts)]
        self._between += [field for V in given for field in (at(V), V.shape[1] * (len(V) > 1))]
        self._between += [at(V) for V in self._own]
        self._after = [at(self._figures), at(parts)]

    def begin(self, old: Pairs | None, variables: Array, total: int) -> None:
        """Take over the pairs of an earlier working set, which are overwritten."""
        xp, (_, count, n), memory = self._stepper.xp, self._own.shape, self._memory
        variables = variables if self._order is None else variables[self._order]
        if old is None:
            old = Pairs(xp.zeros((count, 2 * memory, total)), xp.zeros((count, memory + 2, memory)), 0, variables)
        elif not n == len(old.variables) == total:
            places = xp.full(total, -1)
            places[old.variables] = xp.arange(len(old.variables))
            places = places[variables]
            is_kept, height = places >= 0, max(_COPIED // (count * n), 1)
            for rows in (old.vectors[:, first : first + height] for first in range(0, 2 * memory, height)):
                xp.multiply(rows[..., places], is_kept, out=rows[..., :n])
        self.pairs = old._replace(variables=variables)
        self._fields = [*self._before, total, *self._between, *map(self._stepper.address, self.pairs[:2]), *self._after]
        self._run(0)

    def take(self, image: Array) -> None:
        image = self._inside(image)
        self._run(self._stepper.address(image))
        self.pairs = self.pairs._replace(slot=(self.pairs.slot + 1) % self._memory)

    @property
    def x(self) -> Array:
        return self._outside(self._own[0]).copy()

    @property
    def s(self) -> Array:
        return self._outside(self._own[2])

    @property
    def squared_error(self) -> Array:
        return self._figures[:, 0]

    def _run(self, image: int) -> None:
        record = RECORD.pack(*self._fields, image, self.pairs.slot)
        self._stepper.descend(record, len(self._figures), self._pieces, not image)

    def _inside(self, V: Array) -> Array:
        return self._stepper.xp.ascontiguousarray(V.T if self._order is None else V.T.take(self._order, axis=1), float)

    def _outside(self, V: Array) -> Array:
        return V.T if self._order is None else V.take(self._back, axis=1).T
