"""The option `max_products`: A becomes an operator whose products are counted."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, Map
from galahad_xp.inputs.fits import Terms
from galahad_xp.linalg.batched import Shared
from galahad_xp.linalg.operator import Operator
from galahad_xp.lsq.options import EarlyOptions

_RESERVE = 8  # products that end a step and assess the last point. A device looks up less often, and needs twice that.
_FIRST = 6  # those of the first point and one step


class ProductMonitor(Monitor):
    """Loops hear that time is up while there are still products left to finish with. Beyond the limit, a product is
    NaN, which no test passes. A product for each problem of a batch counts as one."""

    def __init__(self, control: EarlyOptions, callback: Callback | None) -> None:
        super().__init__(control, callback)
        self._most, self._spent, self._soon = control.max_products, 0, math.inf
        self._width = 1  # of the batch

    def counting(self, terms: Terms) -> Terms:
        if self._most is None:
            return terms
        if terms.is_gram or not isinstance(terms.A, Shared):
            raise InputError("max_products counts the products with one A, so it cannot go with G or a stack")
        A, self._width = Operator.of(terms.A.matrix), max(terms.batch.count, 1)
        self._soon = self._most - _RESERVE * (1 if A.backend.on_host else 2)
        if (lacking := A.probes + _FIRST - self._soon) > 0:
            raise InputError(f"max_products must be at least {self._most + lacking} here, to scale A and take a step")
        forward, backward = partial(self._counted, A, A.forward, 0), partial(self._counted, A, A.backward, 1)
        return terms._replace(A=Shared(replace(A, forward=forward, backward=backward, narrowed=None)))

    def _counted(self, A: Operator, product: Map, side: int, V: Array) -> Array:
        self._spent += math.ceil(V.shape[1] / self._width)
        return product(V) if self._spent <= (self._most or 0) else A.backend.full((A.shape[side], V.shape[1]), math.nan)

    def chunks(self, count: int, width: int) -> Iterator[slice]:
        first = self._spent
        for chunk in super().chunks(count, width):
            self._spent = first
            yield chunk

    def out_of_time(self) -> bool:
        return super().out_of_time() or self._spent >= self._soon

    def reason_to_stop(self) -> Status | None:
        return super().reason_to_stop() or (Status.ITERATION_LIMIT if self._spent >= self._soon else None)

    def conclude(self, status: Status, message: str) -> dict[str, Any]:
        return super().conclude(
            status, message.replace("maxit", "max_products") if self._spent >= self._soon else message
        )
