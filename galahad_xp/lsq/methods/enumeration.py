"""Proposals for many problems in a few variables, which have fewer faces than the batch has problems.

The objective is x'H x / 2 - c'x, and only c varies. On each face the minimizer and its dual variables are affine in c
(Bemporad, Morari, Dua and Pistikopoulos, 2002, Automatica 38, 3-20), so one product tries every face on every problem.
"""

import math

from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import join
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.systems.dense import DenseSystem

_FREE, _LOWER, _UPPER = range(3)
_FAR = 1e300  # the margin of a bound that is not there


def price(problem: Problem) -> float:
    """Infinite unless the problems differ in c alone."""
    machine, region, n = problem.backend.machine, problem.region, problem.A.shape[1]
    alike = problem.A.is_common and not hasattr(problem.sigma, "shape") and region.is_common
    if not alike or problem.A.is_operator or n >= math.log2(problem.count):
        return math.inf
    faces, margins = _places(problem) ** n, (_places(problem) - 1) * n
    trial = margins * (3 * machine.entry + 2 * n * machine.flop)
    return 300 * machine.call + faces * (problem.count * trial + 200 * n * n * machine.entry)


def proposal(problem: Problem, ledger: Ledger) -> Array:
    """A feasible x for each problem: the minimizer on the face where its least margin is the largest."""
    backend, xp, (o, n), count = problem.backend, problem.backend.xp, problem.A.shape, problem.count
    hessian = problem.for_problems(slice(0, 1))
    hessian = hessian if problem.is_gram else hessian.with_gram_matrix()
    minimizers, margins = _responses(hessian, ledger)
    c = problem.back(problem.b) - problem.gradient(backend.full((n, 1), 0.0), backend.full((o, 1), 0.0))
    data = xp.concat([c, xp.ones_like(c[:1, :])])

    def best_faces(data: Array) -> Array:
        trials = xp.reshape(margins @ data, (-1, minimizers.shape[2], data.shape[1]))
        return xp.argmax(xp.min(trials, axis=0), axis=0)

    width = max(backend.machine.workspace // (16 * margins.shape[0]), 1)
    best = join(backend, [best_faces(data[:, at : min(at + width, count)]) for at in range(0, count, width)])
    maps = backend.take_columns(minimizers, best)
    x = xp.sum(maps * data, axis=1)
    x = x + xp.sum(maps[:, :n, :] * (c - hessian.hessian(x)), axis=1)  # an explicit inverse needs this refinement
    return problem.snapped(problem.region.enter(x))


def _places(problem: Problem) -> int:
    """The number of places where a variable may be."""
    xp = problem.backend.xp
    return 3 if xp.any(xp.isfinite(problem.region.upper)) else 2


def _faces(problem: Problem) -> tuple[Array, Array]:
    """A column for each face: the places of the variables, and a point that has the held ones on their bounds."""
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    base, n = _places(problem), problem.A.shape[1]
    places = backend.arange(base**n) // base ** backend.arange(n)[:, None] % base
    x = xp.where(places == _LOWER, region.lower, xp.where(places == _UPPER, region.upper, 0.0))
    exists = xp.all(xp.isfinite(x), axis=0)
    if region.cohorts is not None:  # even at a vertex, one variable of a cohort counts as free
        exists = exists & xp.all(region.cohorts.sum(xp.astype(places == _FREE, xp.float64)) > 0, axis=0)
    kept = xp.nonzero(exists)[0]
    return backend.take_columns(places, kept), backend.take_columns(x, kept)


def _responses(problem: Problem, ledger: Ledger) -> tuple[Array, Array]:
    """The matrices that map (c, 1) to each face's minimizer, with the face last, and to all their margins.

    A *margin* is the distance of a free variable from a bound, or the force that holds a variable on one.
    """
    backend, xp, region, n = problem.backend, problem.backend.xp, problem.region, problem.A.shape[1]
    places, x = _faces(problem)
    faces = places.shape[1]
    every = backend.arange((n + 1) * faces)  # each face, once for each entry of (c, 1)
    entry, places = every // faces, backend.take_columns(places, every % faces)
    free, one = places == _FREE, xp.astype(entry == n, xp.float64)
    c = xp.astype(entry == backend.arange(n)[:, None], xp.float64)
    x = one * backend.take_columns(x, every % faces)
    solve = DenseSystem(problem, ledger).factorize(problem, free, None)
    x = x + solve(c - problem.hessian(x), None if region.cohorts is None else one * region.gaps(x))
    root = xp.sqrt(problem.weights)
    force = root * region.reduce(problem.hessian(x) - c, problem.weights * xp.astype(free, xp.float64))
    sides = [(1.0, region.lower, _LOWER), (-1.0, region.upper, _UPPER)][: _places(problem) - 1]
    margins = []
    for sign, bound, place in sides:
        distance = xp.where(xp.isfinite(bound) & free, sign * (x - one * bound) / root, one * _FAR)
        margins.append(xp.where(places == place, sign * force, distance))
    by_entry = xp.reshape(xp.concat(margins), (-1, n + 1, faces))
    return xp.reshape(x, (n, n + 1, faces)), xp.reshape(by_entry.mT, (-1, n + 1))
