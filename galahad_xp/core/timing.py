"""Where the time of a call went."""

import time
from collections import defaultdict
from dataclasses import dataclass

from galahad_xp.core.log import Log


@dataclass(frozen=True)
class Times:
    """Seconds of processor time, and under `clock_` of elapsed time, in all and by phase.

    `analyse`, `factorize` and `solve` are the symbolic work, the numerical factorizations and the
    solves with their factors. `find_dependent` and `preprocess` include their own share of those.
    """

    total: float = 0.0
    preprocess: float = 0.0
    find_dependent: float = 0.0
    analyse: float = 0.0
    factorize: float = 0.0
    solve: float = 0.0
    clock_total: float = 0.0
    clock_preprocess: float = 0.0
    clock_find_dependent: float = 0.0
    clock_analyse: float = 0.0
    clock_factorize: float = 0.0
    clock_solve: float = 0.0

    def __float__(self) -> float:
        return self.clock_total

    def __format__(self, spec: str) -> str:
        return format(self.clock_total, spec) if spec else repr(self)


class _Charge:
    """Adds the time of a `with` block to a phase."""

    def __init__(self, spent: dict[str, float], phase: str) -> None:
        self._spent, self._phase = spent, phase

    def __enter__(self) -> None:
        self._cpu, self._clock = time.process_time(), time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self._spent[self._phase] += time.process_time() - self._cpu
        self._spent["clock_" + self._phase] += time.perf_counter() - self._clock


class Ledger:
    """The running account of one call: its time, and its factorizations. `log` hears why a library gave way."""

    def __init__(self, log: Log | None = None) -> None:
        self._log = log
        self._cpu, self._clock = time.process_time(), time.perf_counter()
        self.spent: defaultdict[str, float] = defaultdict(float)
        self.factorizations = 0
        self.factor_entries = 0
        self.library = ""

    @property
    def cpu(self) -> float:
        return time.process_time() - self._cpu

    @property
    def clock(self) -> float:
        return time.perf_counter() - self._clock

    def timing(self, phase: str) -> "_Charge":
        """Charge the time of a `with` block to one of the phases of `Times`."""
        return _Charge(self.spent, phase)

    def count_factorization(self, library: str, entries: int) -> None:
        self.factorizations += 1
        self.library, self.factor_entries = library, entries

    def count_failure(self, library: str, reason: str) -> None:
        if self._log is not None:
            self._log.say(f"{library} gives way: {reason}", level=2)

    def times(self) -> Times:
        """The totals run from the ledger's creation, unless blocks were charged to "total"."""
        return Times(**{"total": self.cpu, "clock_total": self.clock, **self.spent})
