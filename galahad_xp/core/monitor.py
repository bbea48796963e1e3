"""What surrounds an iteration: its limits, its log, its history and the caller's callback."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from galahad_xp.core.errors import InputError, OutOfMemoryError
from galahad_xp.core.log import Log
from galahad_xp.core.options import IterationOptions
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array


class Progress(dict[str, Any]):
    """The figures of one iteration, as a dict whose keys are also attributes.

    Every row has `iter`, `method` and `time`; the rest depend on the method. The row that a
    callback receives also has `x`, a copy of the iterate.
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


Callback = Callable[[Progress], Any]


class Monitor:
    """Counts iterations and decides when one must stop for a reason outside the mathematics."""

    def __init__(self, control: IterationOptions, callback: Callback | None) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be callable, not {callback!r}")
        self._control, self._callback = control, callback
        self._bar: Any = None
        self.log = Log(control)
        self.ledger = Ledger(self.log)
        self.history: list[Progress] = []
        self.iteration = 0
        self.tally: Counter[str] = Counter()  # of inner steps, by the result's name for them
        self.halted: Status | None = None  # a reason to stop that holds for the rest of the call

    def __enter__(self) -> None:
        if self._control.progress:
            try:
                from tqdm.auto import tqdm
            except ImportError as error:
                raise ImportError('option progress needs tqdm: in the clone, run pip install ".[progress]"') from error
            self._bar = tqdm()

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if isinstance(error, MemoryError) and not isinstance(error, OutOfMemoryError):
            raise OutOfMemoryError(f"the problem does not fit in memory. {error}".strip()) from error

    def chunks(self, count: int, width: int) -> Iterator[slice]:
        """Cut a batch into even chunks of at most this width. Each counts its iterations from the same start."""
        first = last = self.iteration
        pieces = -(-count // max(width, 1))  # rounded up
        for piece in range(pieces):
            self.iteration = first
            yield slice(piece * count // pieces, (piece + 1) * count // pieces)
            last = max(last, self.iteration)
        self.iteration = last

    def begin_batch(self, columns: int) -> None:
        """Let the progress bar count the columns that leave the next method, and not its iterations."""
        if self._bar is not None and columns:
            self._bar.unit = "column"
            self._bar.reset(total=columns)

    def retire(self, columns: int) -> None:
        """Count so many columns of the batch as done."""
        if self._bar is not None and self._bar.total:
            self._bar.update(columns)

    def reach(self, columns: int) -> None:
        """The same, for a count from the start of the batch."""
        if self._bar is not None:
            self.retire(columns - self._bar.n)

    def observe(self, method: str, figures: dict[str, Any], x: Callable[[], Array]) -> None:
        """Record the current iterate. `x` fetches it for the caller, and is called only on demand."""
        row = Progress(iter=self.iteration, method=method, **figures, time=self.ledger.clock)
        self.history.append(row)
        if self._bar is not None:
            self._bar.set_description(method, refresh=False)
            self._bar.set_postfix({name: row[name] for name in ("obj", "dual") if name in row}, refresh=False)
            self._bar.update(0 if self._bar.total else self.iteration - self._bar.n)
        if self.printing:
            self.log.row(row)
            if self.log.level >= 3:
                self.log.say(f"x = {x()}")
        if self._callback is not None and self._callback(Progress(row, x=x())):
            self.halted = Status.STOPPED_BY_CALLBACK

    def detail(self, text: str) -> None:
        """Print at level 2, within the window of iterations."""
        if self.printing:
            self.log.say("  " + text, level=2)

    @property
    def printing(self) -> bool:
        control = self._control
        since = self.iteration - max(control.start_print, 0)
        ended = 0 <= control.stop_print < self.iteration
        return self.log.level > 0 and since >= 0 and not ended and since % max(control.print_gap, 1) == 0

    @property
    def is_watched(self) -> bool:
        """Whether the caller asked to see each iteration."""
        return self.log.level > 0 or self._callback is not None

    def out_of_time(self) -> bool:
        """Whether a time limit has passed. Inner loops ask too."""
        cpu, clock = self._control.cpu_time_limit, self._control.clock_time_limit
        if (cpu >= 0 and self.ledger.cpu >= cpu) or (clock >= 0 and self.ledger.clock >= clock):
            self.halted = self.halted or Status.TIME_LIMIT
        return self.halted is Status.TIME_LIMIT

    def reason_to_stop(self) -> Status | None:
        """Why no further step may be taken, if that is so."""
        if self.out_of_time() or self.halted:
            return self.halted
        return Status.ITERATION_LIMIT if self.iteration >= self._control.maxit else None

    def conclude(self, status: Status, message: str) -> dict[str, Any]:
        """Report the end of the solve, and return the fields that every result has."""
        (self.log.say if status is Status.SUCCESS else self.log.complain)(message)
        return {
            "status": status,
            "success": status is Status.SUCCESS,
            "message": message,
            "iter": self.iteration,
            "time": self.ledger.times(),
            "history": tuple(self.history),
            "nfacts": self.ledger.factorizations,
            "factorization_real": self.ledger.factor_entries,
            "linear_solver": self.ledger.library,
        }
