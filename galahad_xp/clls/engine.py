"""The engine, for the bounded fits that CLLS poses. The caller's log and callback do not see their steps."""

from typing import Any

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.options import IterationOptions
from galahad_xp.core.types import Array
from galahad_xp.inputs.batch import Batch
from galahad_xp.inputs.caller import Caller
from galahad_xp.inputs.fits import Terms
from galahad_xp.lsq.fit import Fit
from galahad_xp.lsq.methods.kernel import Data
from galahad_xp.lsq.options import FitOptions
from galahad_xp.lsq.route import Wishes

_ITERATIONS = 200  # of one such fit


class Engine:
    """It keeps to the time limits of the call that `monitor` watches."""

    def __init__(self, control: IterationOptions, monitor: Monitor, library: str) -> None:
        cpu, clock = control.cpu_time_limit, control.clock_time_limit
        self.monitor, self._library = monitor, library
        self._options = FitOptions(maxit=_ITERATIONS, cpu_time_limit=cpu, clock_time_limit=clock)

    def __call__(self, data: Data, x0: Array | None) -> dict[str, Any]:
        """The fields of the result."""
        A, b, w, sigma, x_s, linear, region, is_gram = data
        silent, batch = Monitor(self._options, None), Batch(Caller(A.backend, A.backend, False), (b.shape[1],), 0)
        silent.ledger = self.monitor.ledger
        terms = Terms(batch, A, b, w, sigma, x_s, None, linear, is_gram)
        wishes = Wishes(self._options, silent, "auto", self._library, None)
        return Fit(wishes, self._options, terms, None, False).fields(region, x0)
