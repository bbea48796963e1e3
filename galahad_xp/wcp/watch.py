"""Telling slow progress from none."""

import math

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.wcp.control import Control

_GAIN = 0.9  # a measure that falls by less since its last gain stands still
_PATIENCE = 8  # idle steps that count as a stall
_FULL_STEP = 4  # the idle steps that a full step without gain counts for
_STALLS = 5  # after so many, other coordinates are a better hope


class Watch:
    """Follows a measure that should fall."""

    def __init__(self, control: Control, monitor: Monitor, may_give_way: bool) -> None:
        self._control, self._monitor, self._may_give_way = control, monitor, may_give_way
        self._record, self._poor = math.inf, 0  # the last gain by the caller's standard, and the steps since
        self._last, self._idle = math.inf, 0  # the same by `_GAIN`

    def stalled(self, measure: float, full_step: bool) -> bool:
        """Take a step's measure. True at each multiple of `_PATIENCE` idle steps: time to look for the reason."""
        good = measure < self._control.required_infeas_reduction * self._record
        self._record, self._poor = (measure, 0) if good else (self._record, self._poor + 1)
        weight = _FULL_STEP if full_step else 1
        self._last, self._idle = (measure, 0) if measure < _GAIN * self._last else (self._last, self._idle + weight)
        return self.spent or (self.idle and self._idle % _PATIENCE < weight)

    def forget(self) -> None:
        """The measure is about to change, so that its last value says nothing of the next."""
        self._last = math.inf

    @property
    def idle(self) -> bool:
        return self._idle >= _PATIENCE

    @property
    def spent(self) -> bool:
        """Whether the caller's own patience has run out."""
        return self._poor >= self._control.infeas_max

    def gives_up(self) -> bool:
        """Whether to end this attempt. Only the caller's patience ends the last, and it ends all the others too."""
        if self.spent:
            self._monitor.halted = self._monitor.halted or Status.STEP_TOO_SMALL
        return self.spent or (self._may_give_way and self._idle >= _STALLS * _PATIENCE)
