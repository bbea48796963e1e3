"""The specification's rules for reducing the perturbations between major iterations."""

from collections.abc import Mapping
from typing import Any

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import declared, given
from galahad_xp.core.types import Array
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import largest

_HEAVIEST = 1e3  # how far a target may grow


def chosen_strategy(control: Control, keywords: Mapping[str, Any]) -> int | None:
    """The perturbation strategy, from 0 to 4, or None to tighten within the Newton steps."""
    strategy = control.perturbation_strategy
    for name in [*given(control), *keywords]:
        if declared(Control)[name].rule.method and strategy is None:
            return 2
    if control.perturb_start > 0 and (control.initial_point or (strategy is not None and strategy <= 0)):
        raise InputError("option perturb_start needs initial_point 0 and a strategy that relaxes the bounds")
    return None if strategy is None else max(strategy, 0)


class Tightening:
    """Strategies 1 to 4, for the slacks or for the dual variables."""

    def __init__(self, backend: Backend, strategy: int, control: Control) -> None:
        self._backend, self._strategy, self._control = backend, strategy, control
        self._share = control.reduce_perturb_factor if 0 < control.reduce_perturb_factor < 1 else 0.25
        self._multiplier = control.reduce_perturb_multiplier if 0 < control.reduce_perturb_multiplier < 1 else 0.01
        self._band = min(control.mu_accept_fraction, 1 - 1e-5) if control.mu_accept_fraction > 0 else 0.5

    def is_due(self, it: Iterate) -> bool:
        """Whether the iterate is near enough to the centre of the relaxed polyhedron."""
        ratio = it.s * it.z / it.mu
        return largest(self._backend, self._backend.xp.maximum(ratio, 1 / ratio)) * self._band <= 1

    def tightened(self, value: Array, theta: Array, unit: Array) -> Array:
        """The new perturbations of positive values, which include the old ones."""
        xp, barely = self._backend.xp, self._control.insufficiently_feasible
        true = value - theta
        reduced = xp.maximum(self._share * value - true, xp.zeros_like(value))
        if self._strategy >= 3:
            self._share = max(0.8 * self._share, min(self._share, 0.02))
        if self._strategy % 2:
            return reduced
        holds = true > (barely if barely is not None and barely > 0 else 1e-4 * unit)
        restored = xp.where(holds | (true > 1e3 * self._multiplier * theta), 0.0, self._multiplier * theta)
        return xp.where(true > 0, restored, reduced)

    def targets(self, mu: Array, theta: Array, base: Array | float) -> Array:
        """Heavier targets push harder on the bounds that are still relaxed."""
        xp = self._backend.xp
        base = xp.ones_like(mu) * base
        heavier = xp.minimum(max(self._control.mu_increase_factor, 1.0) * mu, _HEAVIEST * base)
        return xp.where(theta > 0, heavier, mu) if largest(self._backend, theta) else base
