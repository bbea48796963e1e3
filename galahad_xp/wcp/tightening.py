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
_NARROWEST_BAND = 1 - 1e-5  # at 1, every product would have to equal its target
_DECAY, _LEAST_SHARE = 0.8, 0.02  # strategies 3 and 4 leave ever less of a slack, down to this share
_BARELY = 1e-4  # in units, the default of `insufficiently_feasible`
_NEGLIGIBLE = 1e3  # a perturbation that would be so many times smaller than the true slack is dropped


def chosen_strategy(control: Control, keywords: Mapping[str, Any]) -> int | None:
    """The perturbation strategy, from 0 to 4, or None to tighten within the Newton steps."""
    strategy = control.perturbation_strategy
    if strategy is None and any(declared(Control)[name].rule.method for name in [*given(control), *keywords]):
        return 2
    if control.perturb_start > 0 and (control.initial_point or (strategy is not None and strategy <= 0)):
        raise InputError("option perturb_start needs initial_point 0 and a strategy that relaxes the bounds")
    return None if strategy is None else max(strategy, 0)


class Tightening:
    """Strategies 1 to 4, for the slacks or for the dual variables."""

    def __init__(self, backend: Backend, strategy: int, control: Control) -> None:
        self._backend, self._strategy, self._control = backend, strategy, control
        share, multiplier = control.reduce_perturb_factor, control.reduce_perturb_multiplier
        self._share = share if 0 < share < 1 else Control.reduce_perturb_factor
        self._multiplier = multiplier if 0 < multiplier < 1 else Control.reduce_perturb_multiplier
        band = control.mu_accept_fraction
        self._band = min(band, _NARROWEST_BAND) if band > 0 else Control.mu_accept_fraction

    def is_due(self, it: Iterate) -> bool:
        """Whether the iterate is near enough to the centre of the relaxed polyhedron."""
        ratio = it.s * it.z / it.mu
        return largest(self._backend, self._backend.xp.maximum(ratio, 1 / ratio)) * self._band <= 1

    def tightened(self, value: Array, theta: Array, unit: Array) -> Array:
        """The new perturbations of positive values, which include the old ones."""
        xp, barely = self._backend.xp, self._control.insufficiently_feasible
        true = value - theta
        reduced = xp.maximum(self._share * value - true, xp.zeros_like(value))
        if self._strategy in (3, 4):
            self._share = max(_DECAY * self._share, min(self._share, _LEAST_SHARE))
        if self._strategy in (1, 3):
            return reduced
        holds = true > (barely if barely is not None and barely > 0 else _BARELY * unit)
        restored = xp.where(holds | (true > _NEGLIGIBLE * self._multiplier * theta), 0.0, self._multiplier * theta)
        return xp.where(true > 0, restored, reduced)

    def targets(self, mu: Array, theta: Array, base: Array | float) -> Array:
        """Heavier targets push harder on the bounds that are still relaxed."""
        xp = self._backend.xp
        base = xp.ones_like(mu) * base
        heavier = xp.minimum(max(self._control.mu_increase_factor, 1.0) * mu, _HEAVIEST * base)
        return xp.where(theta > 0, heavier, mu) if largest(self._backend, theta) else base
