"""The few bounds that make a set empty.

The iteration's certificate weighs every bound that can take part in one. A vertex of the set of certificates weighs
only bounds that are all needed (Gleeson and Ryan, 1990, ORSA J. Computing 2, 61-63). Nonnegative least squares usually
ends on a vertex. Where it does not, small uneven costs on the weights leave only a vertex as the best.
"""

from dataclasses import replace

from galahad_xp import blls
from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array
from galahad_xp.wcp import judge
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.problem import Claim, Problem

_LARGEST = 2**19  # entries of the dense fit. A larger one could take far longer than the verdict did.
_COST = 1e-3  # the weight of the costs in the fit: enough to break ties, too little to outweigh the equations
_NOISE = 1e-11  # a weight that is so much smaller than the largest
_NAMED = 8  # the most bounds that a message names


def reduced(problem: Problem, claim: Claim, control: Control) -> Claim:
    """The claim with a certificate of few bounds, if one is cheap to find and the judge accepts it."""
    backend, xp = problem.backend, problem.backend.xp
    for with_costs in (False, True):
        w = claim.refutation
        used = xp.nonzero(w[:, 0])[0]
        if (problem.n + 1) * used.shape[0] > _LARGEST:
            break
        fewer = w * backend.scatter(_shares(backend, _equations(problem, w, used), with_costs), used, w.shape[0])
        trial = replace(claim, refutation=judge.certificate(problem, claim, control, fewer[problem.n :, :]))
        claim = claim if judge.objection(problem, trial, control) else trial
    return claim


def _equations(problem: Problem, w: Array, used: Array) -> Array:
    """A column for each bound in use: its normal above its value, times its weight. Only the last row has a sum."""
    backend, xp, n = problem.backend, problem.backend.xp, problem.n
    of_variables = xp.astype(backend.arange(n)[:, None] == used[used < n], xp.float64)
    normals = xp.concat([of_variables, problem.swept.take(used[used >= n] - n).dense().T], axis=1)
    M = xp.concat([normals * backend.take(w, used).T, backend.take(problem.weighted_bounds(w), used).T])
    return backend.quotient(M, xp.sum(abs(M), axis=1, keepdims=True))


def _shares(backend: Backend, M: Array, with_costs: bool) -> Array:
    """A u >= 0 with few nonzeros for which M u is zero but for a last 1."""
    xp, (size, count) = backend.xp, M.shape
    target, upper = xp.astype(backend.arange(size + 1) == size - 1, xp.float64)[:, None], None
    if with_costs:
        gap = xp.sum(M[-1, :])  # tiny if the set is barely empty, and u is then large
        costs = _COST * gap / count * (1 + abs(backend.random((1, count))))
        cheapest = blls.solve(xp.concat([M, costs]), target, 0).x
        upper = xp.where(cheapest > 0, xp.inf, cheapest)
    u = blls.solve(M, target[:size, :], 0, upper).x
    return xp.where(u > _NOISE * xp.max(u), u, 0.0)


def in_words(problem: Problem, w: Array) -> str:
    """The bounds of a certificate, the weightiest first. If they are many, the equalities are only counted."""
    xp, n = problem.backend.xp, problem.n
    weights = abs(w) * problem.terms(xp.ones_like(problem.g))
    weights = xp.where(weights > 0, weights, abs(w))  # an empty row
    equalities = (w != 0) & (problem.lower == problem.upper)
    count, counted = int(xp.count_nonzero(w)), int(xp.count_nonzero(equalities))
    if count <= _NAMED or count == counted:
        counted = 0
    order = xp.argsort(-(xp.where(equalities, 0.0, weights) if counted else weights)[:, 0])
    names = []
    for place in range(min(count - counted, _NAMED)):
        j = int(order[place])
        side = "l" if float(w[j, 0]) > 0 else "u"
        names.append(f"x_{side}[{j}]" if j < n else f"c_{side}[{j - n}]")
    more = f" and {count - counted - _NAMED} more" if count - counted > _NAMED else ""
    return ", ".join(names) + more + (f", given {counted} of the equalities" if counted else "")
