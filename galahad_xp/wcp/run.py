"""The state of one solve, its Newton step and its errors. `entering` and `centring` drive it."""

import math

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.inputs.caller import Caller
from galahad_xp.wcp import path
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.evidence import Proof
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.path import Aim, Move, largest
from galahad_xp.wcp.polyhedron import Polyhedron
from galahad_xp.wcp.tightening import Tightening

TRACE = 1e-8


class Run:
    """`face` is known to hold every feasible point. `P` is the same, but may lack rows that the others imply."""

    def __init__(
        self,
        P: Polyhedron,
        g: Array,
        x0: Array,
        control: Control,
        strategy: int | None,
        monitor: Monitor,
        caller: Caller,
    ) -> None:
        self.g, self.control, self.strategy, self.monitor = g, control, strategy, monitor
        self.backend, self._caller, self.face = P.backend, caller, P
        self.pins: list[tuple[Polyhedron, Proof]] = []  # the proof behind each smaller face
        self.refutation: Array = None  # multipliers that prove P empty, or a ray on which g'x falls
        self.has_ray = False  # whether P is proved to be unbounded
        self.balanced = True  # false if the targets were given up
        self.mu = control.mu_target if control.mu_target > 0 else 1.0
        self.tolerance = max(1e-9, 10 * caller.precision)
        self._move_to(P)
        self.it = path.start(P, self.newton, x0, control, relax=strategy != 0)

    def _move_to(self, P: Polyhedron) -> None:
        self.P, self.newton = P, Newton(P, self.control, self.monitor.ledger)
        self.open = self.backend.full((P.sides.size, 1), False)  # the sides whose slack can grow for nothing

    def pin(self, proof: Proof) -> None:
        """Go on in the face where the sides of a proof are equalities."""
        old, self.face = self.P, self.P.pinned(proof.sides)
        self.pins.append((old, proof))
        self._move_to(self.face)
        self.it = path.restricted(self.it, old, self.P)._replace(y=0 * self.it.y)
        self.monitor.detail(f"{int(self.backend.xp.count_nonzero(proof.sides))} sides are implicit equalities")

    def drop_rows(self, dependent: Array) -> None:
        """Leave out equality rows that the others imply."""
        xp, P = self.backend.xp, self.P
        if xp.any(dependent):
            lower, upper = xp.where(dependent, -math.inf, P.lower), xp.where(dependent, math.inf, P.upper)
            self._move_to(P.with_bounds(lower, upper))

    def targets(self) -> Array:
        """The products s z at the end. An open side has no dual variable, and keeps only the trace of one."""
        xp = self.backend.xp
        return xp.where(self.open, TRACE * self.mu, xp.full_like(self.P.side_unit, self.mu))

    def tightening(self) -> Tightening | None:
        """The rule for the perturbations between major iterations. Without one, each step reduces them."""
        return Tightening(self.backend, self.strategy, self.control) if self.strategy else None

    def step(self, phase: str, aim: Aim) -> Move:
        backend, xp, P, monitor = self.backend, self.backend.xp, self.P, self.monitor
        first = phase == "feasibility"
        it, move = path.newton_step(
            P, self.newton, self.it, aim, homogeneous=first and not self.strategy, corrector=self.control.use_corrector
        )
        if backend.all_finite(it.v) and backend.all_finite(it.z):
            self.it = it
        it, monitor.iteration = self.it, monitor.iteration + 1
        figures = {
            "obj": float(xp.sum(self.g * it.v)),
            "primal": max(largest(backend, xp.abs(P.residual(it.v))), largest(backend, it.theta_p - it.s)),
            "dual": largest(backend, xp.abs(self.dual_residual() - P.sides.spread(it.theta_d))),
            "slackness": largest(backend, xp.abs(it.s * it.z - it.mu)),
            "step": min(move.primal, move.dual),
            "mu": largest(backend, it.mu),
            "perturbation": largest(backend, it.theta_p if first else it.theta_d),
            "backtracks": move.backtracks,
        }
        monitor.observe(phase, figures, lambda: self._caller.give(it.v[: P.n, 0] + 0.0))
        monitor.detail(f"linear system: relative residual {move.error:.1e}")
        return move

    def dual_residual(self) -> Array:
        P, it = self.P, self.it
        return self.backend.xp.where(P.movable, self.g - P.forces(it.y) - P.sides.spread(it.z - it.theta_d), 0.0)

    def primal_error(self) -> float:
        """The primal residual, as a multiple of what is allowed."""
        P, v, stop_p = self.P, self.it.v, self.control.stop_p
        allowed = self.tolerance * P.rounding_scale(v) if stop_p is None else stop_p + 1e-300
        return largest(self.backend, abs(P.residual(v)) / allowed)

    def violates(self, whole: Polyhedron) -> bool:
        """Whether a row that was left out as implied has been broken after all."""
        xp, x = self.backend.xp, whole.clipped(self.it.v)[: whole.n, :]
        v = xp.concat([x, whole.A @ x])
        allowed = 100 * (self.tolerance * whole.rounding_scale(v) + (self.control.stop_p or 0.0))
        return bool(xp.any(xp.abs(v - whole.clipped(v))[whole.n :, :] > allowed))

    def error(self, stalled: bool) -> float:
        """The same for the worst of the three kinds of equation.

        Open sides leave a trace in the dual equations anyway, so after a stall an error of that size will do.
        """
        backend, P, it, control = self.backend, self.P, self.it, self.control
        terms = P.force_terms(it.y) + P.sides.total(it.z) + abs(self.g) + 1e-2 * self.mu / self.newton.widths()
        if stalled and backend.xp.any(self.open):
            terms = 1e9 * TRACE * (terms + P.force_terms(self.mu / P.unit[P.n :, :]))
        dual = abs(self.dual_residual()) / (1e-9 * terms if control.stop_d is None else control.stop_d + 1e-300)
        gap = abs(it.s * it.z - self.targets())
        centring = gap / (1e-7 * self.mu if control.stop_c is None else control.stop_c + 1e-300)
        return max(self.primal_error(), largest(backend, dual), largest(backend, centring))
