"""The region of one or several unit simplices, beside variables that are in none."""

import math

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import quotient
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.region import Cohorts

_PASSES = 200  # each drops a share of the variables that are left, and ten are usually enough


class Simplices:
    """The `Region` protocol for cohorts that are nonnegative and sum to one."""

    def __init__(self, backend: Backend, cohorts: Cohorts) -> None:
        self._backend, self._cohorts = backend, cohorts
        self.cohorts: Cohorts | None = cohorts
        self._outside = (cohorts.labels == cohorts.count)[:, None]
        self.upper = backend.full(self._outside.shape, math.inf)
        self.lower = backend.xp.where(self._outside, -self.upper, 0.0)

    def enter(self, x: Array) -> Array:
        """Drop the negative weights and rescale. A cohort with none left goes to its centre."""
        xp, cohorts = self._backend.xp, self._cohorts
        x = xp.maximum(x, self.lower)
        totals = cohorts.sum(x)
        if xp.any(lost := ~((totals > 1e-290) & (totals < math.inf))):
            x = xp.where(cohorts.spread(lost), 1.0, x)
            totals = cohorts.sum(x)
        return xp.where(self._outside, x, x / cohorts.spread(totals))

    def reduce(self, g: Array, weights: Array) -> Array:
        return g - self._cohorts.spread(self._cohorts.mean(g, weights))

    def restricted(self, subset: Subset) -> "Simplices":
        labels = subset.pick(self._backend.xp.where(self._outside[:, 0], -1, self._cohorts.labels))
        return Simplices(self._backend, Cohorts(self._backend, labels, self._cohorts.count))

    def arc(self, x: Array, move: Array, weights: Array) -> tuple[Array, Array]:
        """Michelot's projection: put the negative weights at zero, charge the rest, and repeat."""
        backend, xp, cohorts = self._backend, self._backend.xp, self._cohorts
        target = reached = x + move
        kept, count = target > self.lower, -1
        for _ in range(_PASSES):
            if count == (count := int(xp.count_nonzero(kept))):
                break
            inside = xp.astype(kept, xp.float64)
            share = inside * weights
            charge = share * cohorts.spread(quotient(backend, cohorts.sum(target * (1 - inside)), cohorts.sum(share)))
            reached = inside * target + charge
            kept = reached > self.lower
        return self.enter(reached), inside * move + charge - (1 - inside) * x
