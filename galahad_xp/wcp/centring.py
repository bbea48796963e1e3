"""The two phases of WCP: into the relative interior, and then to its centre."""

import math

from galahad_xp.backends.arguments import Caller
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.wcp import evidence, path
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.path import Aim, Move, largest
from galahad_xp.wcp.polyhedron import Newton, Polyhedron
from galahad_xp.wcp.tightening import Tightening

_TREND = 1e3  # a slack that has changed by this factor is worth a look
_PATIENCE = 8  # steps without progress that count as a stall


class Centring:
    """The state of one solve. `P` is the face that is known to hold every feasible point."""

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
        self._g, self._control, self._strategy, self._monitor, self._caller = (
            g,
            control,
            strategy,
            monitor,
            caller,
        )
        self._backend = P.backend
        self.pins: list[tuple[Polyhedron, evidence.Proof]] = []  # the proof behind each smaller face
        self.refutation: Array | None = None  # multipliers that prove P empty, or a ray on which g'x falls
        self.mu = control.mu_target if control.mu_target > 0 else 1.0
        self.tolerance = max(1e-9, 10 * caller.precision)
        self._move_to(P)
        self.it = path.start(P, self._newton, x0, control, relax=strategy != 0)

    def drop_rows(self, dependent: Array) -> None:
        """Leave out equality rows that the others imply."""
        xp, P = self._backend.xp, self.P
        if xp.any(dependent):
            self._move_to(
                P.with_bounds(xp.where(dependent, -math.inf, P.lower), xp.where(dependent, math.inf, P.upper))
            )

    def _move_to(self, P: Polyhedron) -> None:
        self.P, self._newton = P, Newton(P, self._control, self._monitor.ledger)
        self.open = P.sides.bound != P.sides.bound  # the sides whose slack can grow for nothing

    def enter(self) -> Status:
        """Remove the primal perturbations. The dual ones stay, and keep the point from running away."""
        xp, control = self._backend.xp, self._control
        tightening, watch, mark = self._tightening(), _Watch(control), self.it
        while not (status := self._monitor.reason_to_stop()):
            P, it = self.P, self.it
            theta = it.theta_p if tightening is None else xp.zeros_like(it.s)
            move = self._step("feasibility", Aim(theta, xp.zeros_like(it.s), xp.zeros_like(it.v)))
            before, it = it, self.it
            residual = self._primal_error()
            if (
                move.primal == 1
                and residual <= 1
                and not largest(self._backend, it.theta_p)
                and largest(self._backend, 1 - it.s / before.s) < 0.5
            ):
                return Status.SUCCESS
            if tightening is not None and move.primal == 1 and tightening.is_due(it):
                theta = tightening.tightened(it.s, it.theta_p, P.sides.pick(P.unit, P.unit))
                self.it = it._replace(
                    s=it.s - (it.theta_p - theta), theta_p=theta, mu=tightening.targets(it.mu, theta, self.mu)
                )

            shrinkage, relaxed = mark.s / it.s, largest(self._backend, it.theta_p / P.sides.pick(P.unit, P.unit))
            trend, recession = largest(self._backend, shrinkage), mark.tau / it.tau
            stalled = watch.stalled(
                it.tau * (relaxed + largest(self._backend, xp.abs(P.residual(it.v)) / P.unit[P.n :, :])),
                move.primal == 1 and tightening is None,
            )
            small = 0 < largest(self._backend, it.theta_p) < control.perturbation_small
            if max(trend, recession) < _TREND and not stalled and not small:
                continue
            suspects, y = shrinkage > max(math.sqrt(trend), 2), it.y - mark.y / recession
            if recession > 10 or stalled:
                self.refutation = evidence.emptiness(
                    P,
                    self._newton,
                    y,
                    shrinkage * recession > max(math.sqrt(max(trend, recession)), 2),
                    self.tolerance / 1e3,
                    self._monitor.ledger,
                )
                if self.refutation is not None:
                    return Status.INFEASIBLE
            proof = evidence.flatness(P, self._newton, it, y, suspects, self.tolerance / 1e3, self._monitor.ledger)
            if proof is not None and proof.fatal:
                self.refutation = proof.vector
                return Status.INFEASIBLE
            if proof is None and (small or watch.hopeless or relaxed < 1e-13):
                reach = 1e-6 * P.sides.pick(P.unit, P.unit) if control.implicit_tol is None else control.implicit_tol
                flat = (
                    (it.s < reach + 10 * it.theta_p)
                    & (it.theta_p < reach + small)
                    & ((it.s < 1e3 * it.theta_p) | suspects)
                )
                proof = evidence.Proof(flat, y, False) if xp.any(flat) else None
            if proof is not None:
                self._pin(proof)
                watch = _Watch(control)
            elif watch.hopeless or watch.spent:
                return Status.STEP_TOO_SMALL
            mark = self.it
        return status

    def _pin(self, proof: evidence.Proof) -> None:
        old = self.P
        self.pins.append((old, proof))
        self._move_to(old.pinned(proof.sides))
        self.it = path.restricted(self.it, old, self.P)._replace(y=0 * self.it.y)
        self._monitor.detail(f"{int(self._backend.xp.count_nonzero(proof.sides))} sides are implicit equalities")

    def centre(self) -> Status:
        """Remove the dual perturbations too, but for the sides that prove open, and meet the targets."""
        xp, P, inner = self._backend.xp, self.P, self.it
        slack = P.sides.gather(inner.v) - P.sides.bound
        inner = inner._replace(s=xp.where(slack > 0, slack, inner.s))
        pull = float(
            xp.sum(xp.abs(P.sides.gather(self._g)) * xp.minimum(inner.s, 1e3 * P.sides.pick(P.unit, P.unit)))
        ) / max(P.sides.size, 1)
        self.mu = self.mu if self._control.mu_target > 0 or not pull else pull
        for _ in range(5):
            z = max(self.mu, pull) / inner.s
            theta = xp.where(self.open, z, 0.0) if self._strategy == 0 else z
            self.it = inner._replace(y=0 * inner.y, z=z, theta_d=theta, mu=xp.full_like(z, self.mu))
            if (status := self._approach()) is not None:
                break
        else:
            status = Status.STEP_TOO_SMALL
        if (status and self._primal_error() > 1) or status is Status.UNBOUNDED:
            self.it = inner
        return status

    def _approach(self) -> Status | None:
        """None if more sides proved open, and the approach must start again."""
        backend, xp, P, control = self._backend, self._backend.xp, self.P, self._control
        tightening, watch, mark, first = self._tightening(), _Watch(control), self.it, self.it
        one_sided = ~self.open & (P.sides.pick(P.upper, -P.lower) == math.inf)
        while not (status := self._monitor.reason_to_stop()):
            it, theta = self.it, xp.where(self.open, 0.0, self.it.theta_d)
            if tightening is None and P.sides.size:  # a far target is approached by stages
                self.it = it._replace(mu=xp.full_like(it.mu, max(self.mu, float(xp.mean(it.s * it.z)) / 10)))
            aim = Aim(
                xp.zeros_like(theta),
                theta if tightening is None else xp.zeros_like(theta),
                self.dual_residual(),
            )
            move = self._step("centring", aim)
            it, theta = self.it, xp.where(self.open, 0.0, self.it.theta_d)
            relaxed, error = largest(backend, theta / first.z), self._error()
            if not relaxed and error <= 1:
                return Status.SUCCESS
            if tightening is not None and move.dual == 1 and tightening.is_due(it):
                new = tightening.tightened(it.z, theta, first.z)
                self.it = it._replace(
                    z=it.z - (theta - new),
                    theta_d=it.theta_d - (theta - new),
                    mu=tightening.targets(it.mu, new, self.mu),
                )

            growth = it.s / mark.s
            trend = largest(backend, xp.where(one_sided, growth, 0.0))
            stalled = watch.stalled(relaxed or error, min(move.primal, move.dual) == 1 and tightening is None)
            if trend < _TREND and not stalled:
                continue
            suspects, dv, mark = one_sided & (growth > max(math.sqrt(trend), 2)), it.v - mark.v, self.it
            if largest(backend, it.s / first.s) < _TREND**2 and not stalled:
                continue  # the slacks that grow slowly must have time to show it
            proof = evidence.recession(P, self._newton, self._g, dv, suspects, self._monitor.ledger)
            if proof is not None and proof.fatal:
                self.refutation = proof.vector
                return Status.UNBOUNDED
            grown = one_sided & (it.s > _TREND * first.s)
            lost = watch.hopeless or move.error > 1e-3 or largest(backend, it.s / first.s) > 1e40
            if proof is not None or (lost and xp.any(grown)):
                self.open = self.open | (grown if proof is None else proof.sides)
                return None
            if watch.hopeless or watch.spent:
                return Status.STEP_TOO_SMALL
        return status

    def _tightening(self) -> Tightening | None:
        return Tightening(self._backend, self._strategy, self._control) if self._strategy else None

    def _step(self, phase: str, aim: Aim) -> Move:
        backend, xp, P, monitor = self._backend, self._backend.xp, self.P, self._monitor
        it, move = path.newton_step(
            P,
            self._newton,
            self.it,
            aim,
            homogeneous=phase == "feasibility" and not self._strategy,
            corrector=self._control.use_corrector,
        )
        if backend.all_finite(it.v) and backend.all_finite(it.z):
            self.it = it
        it, monitor.iteration = self.it, monitor.iteration + 1
        figures = {
            "obj": float(xp.sum(self._g * it.v)),
            "primal": max(largest(backend, xp.abs(P.residual(it.v))), largest(backend, it.theta_p - it.s)),
            "dual": largest(backend, xp.abs(self.dual_residual() - P.sides.spread(it.theta_d))),
            "slackness": largest(backend, xp.abs(it.s * it.z - it.mu)),
            "step": min(move.primal, move.dual),
            "mu": largest(backend, it.mu),
            "perturbation": largest(backend, it.theta_p if phase == "feasibility" else it.theta_d),
            "backtracks": move.backtracks,
        }
        monitor.observe(phase, figures, lambda: self._caller.give(it.v[: P.n, 0] + 0.0))
        monitor.detail(f"linear system: relative residual {move.error:.1e}")
        return move

    def dual_residual(self) -> Array:
        P, it = self.P, self.it
        residual = self._g - P.forces(it.y) - P.sides.spread(it.z - it.theta_d)
        return self._backend.xp.where(P.movable, residual, 0.0)

    def _primal_error(self) -> float:
        """The primal residual, as a multiple of what is allowed."""
        P, xp, stop_p = self.P, self._backend.xp, self._control.stop_p
        allowed = self.tolerance * P.terms(xp.abs(self.it.v) + 1e-4 * P.unit) if stop_p is None else stop_p + 1e-300
        return largest(self._backend, xp.abs(P.residual(self.it.v)) / allowed)

    def _error(self) -> float:
        """The same for the worst of the three kinds of equation."""
        backend, xp, P, it, control = self._backend, self._backend.xp, self.P, self.it, self._control
        terms = P.force_terms(it.y) + P.sides.total(it.z) + xp.abs(self._g) + 1e-2 * self.mu / self._newton.widths()
        dual = xp.abs(self.dual_residual()) / (1e-9 * terms if control.stop_d is None else control.stop_d + 1e-300)
        centring = xp.abs(it.s * it.z - self.mu) / (
            1e-7 * self.mu if control.stop_c is None else control.stop_c + 1e-300
        )
        return max(self._primal_error(), largest(backend, dual), largest(backend, centring))


class _Watch:
    """Tells slow progress from none, by a measure that should fall."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._record = self._last = math.inf
        self._poor = self._idle = 0

    def stalled(self, measure: float, full_step: bool) -> bool:
        """Whether it is time to look for the reason. A full step that gains nothing counts for more."""
        good = measure < self._control.required_infeas_reduction * self._record
        self._record, self._poor = (measure, 0) if good else (self._record, self._poor + 1)
        gained = measure < 0.9 * self._last
        self._last, self._idle = (measure, 0) if gained else (self._last, self._idle + (4 if full_step else 1))
        return self.spent or (self._idle >= _PATIENCE and self._idle % _PATIENCE < (4 if full_step else 1))

    @property
    def hopeless(self) -> bool:
        return self._idle >= 5 * _PATIENCE

    @property
    def spent(self) -> bool:
        return self._poor >= self._control.infeas_max
