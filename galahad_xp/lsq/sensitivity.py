"""How a solution moves with its data: the optimality conditions, differentiated on its face.

For a loss with the gradient v in x, let u be zero in the variables on a bound, keep the sums, and have
H u + E'y + z = v with z zero in the others. The loss then changes by

    y' d(totals) + z' d(the bounds that hold) - u' d(the objective's gradient at this x).

Amos and Kolter (2017), Proceedings of Machine Learning Research 70, 136-145.
"""

from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.options import defaults
from galahad_xp.core.types import Array, ArrayLike
from galahad_xp.inputs.fits import Given
from galahad_xp.linalg.krylov import norms, refine
from galahad_xp.linalg.slots import join, select
from galahad_xp.lsq.options import FitOptions
from galahad_xp.lsq.posing import Poser
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Region
from galahad_xp.lsq.route import Wishes, has_small_faces
from galahad_xp.lsq.systems.dense import DenseSystem

_REFINEMENTS = 8
_GOAL, _ENOUGH = 1e-11, 1e-5  # relative residuals: where refinement stops, and above which u does not exist


class Adjoint(NamedTuple):
    u: Array
    y: Array
    z: Array
    exists: Array  # false where x is one of many minimizers, and the loss tells them apart. All else is then zero.


def adjoint(objective: Given, cohorts: Any, x_stat: ArrayLike, v: ArrayLike, backend: str | None) -> Adjoint:
    """`cohorts(backend, n)` gives the `Cohorts`, or None. The arrays are shaped as the solution is."""
    monitor = Monitor(defaults(FitOptions), None)
    caller = objective.caller(backend, {"x_stat": x_stat, "v": v})
    with caller.backend.quiet():
        terms = objective.checked(caller, monitor)
        batch, n, poser = terms.batch, terms.A.shape[1], Poser()
        free, v = batch.vector(x_stat, "x_stat", n) == 0, batch.vector(v, "the gradient of the loss", n)
        wishes = Wishes(defaults(FitOptions), monitor, name="auto", library="auto", M=None)
        zero = caller.backend.full((n, 1), 0.0)  # the bounds play no part, since the face is given
        region = Region(caller.backend, zero, zero, cohorts(caller.backend, n))
        parts = []
        for at in monitor.chunks(batch.count, poser.width(terms)):
            some, faces, pulls = (select(caller.backend, value, at) for value in (terms, free, v))
            parts.append(_on_faces(poser.problem(some, region), wishes, faces, pulls))
        return Adjoint(*map(batch.give, join(caller.backend, parts)))


def _on_faces(problem: Problem, wishes: Wishes, free: Array, v: Array) -> Adjoint:
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    weights = problem.weights * xp.astype(free, xp.float64)
    unit = xp.sqrt(weights)
    is_small = has_small_faces(problem) and int(xp.max(xp.count_nonzero(free, axis=0))) <= 2 * problem.A.shape[0]
    system = DenseSystem(problem, wishes.monitor.ledger, once=True) if is_small else wishes.system(problem)
    solve = system.factorize(problem, free, None)

    def on_face(g: Array) -> Array:
        return unit * region.reduce(g, weights)

    size = norms(backend, unit * v)
    u, residual = refine(
        backend,
        lambda d: on_face(problem.hessian(d)),
        lambda g: solve(g * xp.sqrt(problem.diagonal), None),
        on_face(v),
        _GOAL * size,
        _REFINEMENTS,
    )
    exists = norms(backend, residual) <= _ENOUGH * size
    u, rest = xp.where(exists, u, 0.0), xp.where(exists, v - problem.hessian(u), 0.0)
    y = backend.full((0, problem.count), 0.0) if region.cohorts is None else region.cohorts.mean(rest, weights)
    return Adjoint(u, y, xp.where(free, 0.0, region.reduce(rest, weights)), exists)
