"""Newton steps on one polyhedron, with their log and their errors. Both phases walk this way."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.wcp import path
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.path import Aim, Iterate, Move
from galahad_xp.wcp.polyhedron import Polyhedron, largest, largest_of_each
from galahad_xp.wcp.tightening import Tightening
from galahad_xp.wcp.tolerances import CENTRED, DUAL, PRIMAL, TRACE
from galahad_xp.wcp.watch import Watch

_WEAK_FORCE = 1e-2  # a dual equation's terms count for at least this share of the force that its variable's width gives
_OF_ANY_POLYHEDRON = ("factor", "max_col", "itref_max", "symmetric_linear_solver")


class Task(NamedTuple):
    """What stays the same throughout one attempt."""

    g: Array  # on v
    control: Control
    strategy: int | None  # see `chosen_strategy`
    monitor: Monitor
    show: Callable[[Array], Array]  # x as the caller sees it
    obj_at_origin: float
    is_last: bool = False  # whether no other attempt would follow
    weights: tuple[Array, Array] | None = None  # as `Problem` has them
    phase: str = "feasibility"

    def aside(self, phase: str, x: Array, P: Polyhedron, **options: Any) -> "Task":
        """For a polyhedron other than the caller's, whose options do not fit it. The caller is shown x."""
        kept = {name: getattr(self.control, name) for name in _OF_ANY_POLYHEDRON}
        control, g = Control(**kept, **options), P.backend.xp.zeros_like(P.lower)
        return self._replace(
            g=g, control=control, strategy=None, show=lambda _: self.show(x), is_last=False, phase=phase, weights=None
        )

    def targets(self, P: Polyhedron, mu: float) -> Array:
        """What the product of each side's slack and dual variable should reach."""
        return mu * (P.backend.xp.ones_like(P.side_unit) if self.weights is None else P.sides.pick(*self.weights))

    def tightening(self, P: Polyhedron) -> Tightening | None:
        """The rule for the perturbations between major iterations. Without one, each step reduces them."""
        return Tightening(P.backend, self.strategy, self.control) if self.strategy else None

    def watch(self, may_restart: bool = False) -> Watch:
        return Watch(self.control, self.monitor, may_give_way=may_restart or not self.is_last)


class Walk:
    """A polyhedron with its Newton equations. The free variables marked `still` stay where they are."""

    def __init__(self, task: Task, P: Polyhedron, still: Array | None = None) -> None:
        self.task, self.P = task, P
        self.still = P.backend.full(P.unit.shape, False) if still is None else still
        self.newton = Newton(P, self.still, task.control, task.monitor.ledger)

    def going_on(self, task: Task, still: Array) -> "Walk":
        """The walk of a later phase. It keeps the equations' symbolic work if it can."""
        if self.P.backend.xp.any(still):
            return Walk(task, self.P, still)
        walk = copy.copy(self)
        walk.task = task
        return walk

    def step(self, it: Iterate, aim: Aim) -> tuple[Iterate, Move]:
        """A Newton step, counted and logged. One that overflows is not taken."""
        task, P, backend = self.task, self.P, self.P.backend
        first = task.phase != "centring"
        new, move = path.newton_step(
            P, self.newton, it, aim, homogeneous=first and not task.strategy, corrector=task.control.use_corrector
        )
        it = new if backend.all_finite(new.v) and backend.all_finite(new.z) else it
        self.record(it, move, it.theta_p if first else it.theta_d, self.dual_residual(it))
        return it, move

    def record(self, it: Iterate, move: Move, perturbation: Array, dual_residual: Array) -> None:
        """Count a step, and show it to the log and the caller."""
        task, P, backend, xp = self.task, self.P, self.P.backend, self.P.backend.xp
        task.monitor.iteration += 1
        errors = P.residual(it.v), dual_residual - P.sides.spread(it.theta_d), it.s * it.z - it.mu
        primal, dual, slackness, outside, mu, relaxed = largest_of_each(
            backend, *map(abs, errors), it.theta_p - it.s, it.mu, perturbation
        )
        figures = {
            "obj": task.obj_at_origin + float(xp.sum(task.g * it.v)),
            "primal": max(primal, outside),
            "dual": dual,
            "slackness": slackness,
            "step": min(move.primal, move.dual),
            "mu": mu,
            "perturbation": relaxed,
            "backtracks": move.backtracks,
        }
        task.monitor.observe(task.phase, figures, lambda: task.show(it.v[: P.n, :]))
        task.monitor.detail(f"linear system: relative residual {move.error:.1e}")

    def dual_residual(self, it: Iterate) -> Array:
        """g - M'y - S'(z - theta_d), in the entries of v that move."""
        P = self.P
        return P.backend.xp.where(
            P.movable & ~self.still, self.task.g - P.forces(it.y) - P.sides.spread(it.z - it.theta_d), 0.0
        )

    def primal_error(self, it: Iterate) -> float:
        """The primal residual, as a multiple of what is allowed."""
        P, stop_p = self.P, self.task.control.stop_p
        allowed = max(PRIMAL, P.accuracy.entries) * P.rounding_scale(it.v) if stop_p is None else stop_p
        return in_multiples(P, P.residual(it.v), allowed)

    def dual_error(self, it: Iterate, mu: float, residual: Array, trace: bool = False) -> float:
        """The same for the dual residual. With `trace`, an error of the size that open sides leave will do."""
        P, stop_d = self.P, self.task.control.stop_d
        terms = P.force_terms(it.y) + P.sides.total(it.z) + abs(self.task.g) + _WEAK_FORCE * mu / self.newton.widths()
        allowed = TRACE * (terms + P.force_terms(mu / P.unit[P.n :, :])) if trace else DUAL * terms
        return in_multiples(P, residual, allowed if stop_d is None else stop_d)

    def centring_error(self, it: Iterate, targets: Array, mu: Array | float) -> float:
        """The same for the products. `mu` is the scale of their targets."""
        control = self.task.control
        allowed = CENTRED * mu if control.stop_c is None else control.stop_c
        return 0.0 if control.just_feasible else in_multiples(self.P, it.s * it.z - targets, allowed)


def in_multiples(P: Polyhedron, errors: Array, allowed: Array | float) -> float:
    """The worst of some errors, as a multiple of what is allowed, which may be nothing."""
    return largest(P.backend, P.backend.xp.where(errors != 0, abs(errors) / allowed, 0.0))
