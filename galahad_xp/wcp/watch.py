"""Telling slow progress from none."""

import math

from galahad_xp.wcp.control import Control

TREND = 1e3  # a slack that has changed by this factor is worth a look
_PATIENCE = 8  # steps without progress that count as a stall


class Watch:
    """Follows a measure that should fall."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._record = self._last = math.inf
        self._poor = self._idle = 0

    def stalled(self, measure: float, full_step: bool) -> bool:
        """Whether it is time to look for the reason. A full step that gains nothing counts for more."""
        good = measure < self._control.required_infeas_reduction * self._record
        self._record, self._poor = (measure, 0) if good else (self._record, self._poor + 1)
        gained, weight = measure < 0.9 * self._last, 4 if full_step else 1
        self._last, self._idle = (measure, 0) if gained else (self._last, self._idle + weight)
        return self.spent or (self.idle and self._idle % _PATIENCE < weight)

    @property
    def idle(self) -> bool:
        return self._idle >= _PATIENCE

    @property
    def hopeless(self) -> bool:
        return self._idle >= 5 * _PATIENCE

    @property
    def spent(self) -> bool:
        """Whether the caller's own patience has run out."""
        return self._poor >= self._control.infeas_max
