"""Two ways to pose a small constrained fit as a bounded one, which the engine solves for a whole batch at once.

Each round solves for the step from the last point, so it also refines that point.
"""

import math
from contextlib import suppress
from typing import Any

from galahad_xp import kernels
from galahad_xp.backends.protocol import SHIFTS, Matrix
from galahad_xp.clls.engine import Engine
from galahad_xp.clls.equations import proportions
from galahad_xp.clls.rounds import Rounds, State
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.batched import Matrices, Shared, Stack
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.sides import Sides
from galahad_xp.linalg.slots import select
from galahad_xp.linalg.structure import block
from galahad_xp.lsq import judge
from galahad_xp.lsq.judge import Trial
from galahad_xp.lsq.methods import kernel
from galahad_xp.lsq.methods.kernel import Data
from galahad_xp.lsq.problem import DUST, TINY, Problem
from galahad_xp.lsq.region import Region

_RELAXED = 4 * EPS  # of its terms, each side gives way. Otherwise rounding would make dependent rows contradict.
_LOOSE = judge.MET / 4  # the same for one that has no multiplier, so that refinement leaves a degenerate face alone
_STEPS = 8  # of the kernel, for each variable. A problem that needs more is left to the next method.
_FEW = 16  # problems for each straggler
_SINGULAR = 1e10  # the size of the inverse of a scaled Hessian, from which it gets a proximal term
_PROXIMAL = 1e-8  # the weight of that term, beside the diagonal
_GUESSED = 1e-9  # a start lies on a side if it is within this share of the terms
_GRAM_SHAPE = 3  # sides for each variable, up to which one dual repays its Gram matrix, as its faces are large
_FIRST_WEIGHT, _GROWTH = 1e3, 30.0  # of the rows of C beside those of A, and its factor in each round
_LAST_WEIGHT = {False: 1e9, True: 1e4}  # a Gram matrix has its square
_UNSEEN = 1e8  # the unit of a slack beside its row's length, so that sigma hardly sees the slacks


class Dual(Rounds):
    """With F'F the inverse of the Hessian and N d >= h the sides, their multipliers u >= 0 minimize
    |F (N'u - g)|^2 / 2 - h'u, and the step d is F' times that residual.

    A singular Hessian gets a proximal term, which vanishes with the steps.

    Arnström, Bemporad and Axehill (2022), IEEE Transactions on Automatic Control 67, 4362-4369.
    """

    name = "dual"

    def __init__(self, engine: Engine, is_guess: bool) -> None:
        self._engine, self._is_guess = engine, is_guess
        self._known: tuple[Any, Any, Array] | None = None  # a matrix and a sigma, with their F

    def step(self, problem: Problem, state: State) -> State:
        """A few stragglers get a second round at once, since the driver would copy all the others to set them aside."""
        backend, xp, state = problem.backend, problem.backend.xp, self._round(problem, state)
        some = xp.nonzero(~self.finished(problem, state))[0]
        if not 0 < _FEW * some.shape[0] < problem.count:
            return state
        new = self._round(problem.for_problems(some), select(backend, state, some))
        own = backend.put(xp.asarray(state.own.T, copy=True), some, new.own.T).T
        return state._replace(at=state.at.with_some(backend, some, new.at), own=own)

    def _round(self, problem: Problem, state: State) -> State:
        backend, xp, region, at = problem.backend, problem.backend.xp, problem.region, state.at
        C, n, (lower, upper) = region.general.C, at.x.shape[0], region.with_rows()
        has_low, has_high = (xp.any(xp.isfinite(bound), axis=1)[:, None] for bound in (lower, upper))
        zero = xp.zeros_like(lower[:, :1])  # these bounds only list the sides, of which an equality has two
        sides = Sides(backend, xp.where(has_low, zero, -math.inf), xp.where(has_high, zero + 1, math.inf))
        F = self._inverse_factor(problem)
        normals = xp.concat([F, F @ C.dense().T], axis=-1)
        low, high = (xp.take(normals, subset.indices, axis=-1) for subset in (sides.lower, sides.upper))
        W, F = _matrices(problem, xp.concat([low, -high], axis=-1)), _matrices(problem, F)

        is_zero = not (state.steps or self._is_guess)  # then the problems may share all of this
        x, c = (at.x[:, :1], at.c[:, :1]) if is_zero else (at.x, at.c)
        v, terms = xp.concat([x, c]), xp.concat([xp.abs(x), abs(C) @ xp.abs(x)])
        terms = sides.pick(terms + xp.abs(lower), terms + xp.abs(upper))
        h, exists = sides.pick(lower - v, v - upper), xp.isfinite(terms)  # some problems may lack a side
        u, g, start = backend.full((sides.size, 1), 0.0), at.g, None
        if state.steps:  # the variables are the changes in u
            u, g = backend.clip(sides.gather(state.own), 0.0, math.inf), g - state.own[:n, :] - C.T @ state.own[n:, :]
            start = xp.zeros_like(u)
        elif self._is_guess:
            start = xp.where(exists & (xp.abs(h) <= _GUESSED * terms), TINY, xp.zeros_like(h))
        h = h - xp.where(u > 0, _RELAXED, xp.full_like(u, _LOOSE if state.steps else _RELAXED)) * terms
        box = Region(backend, -u, xp.where(exists, math.inf, xp.zeros_like(h)))
        change, r, is_stuck = self._solved(W, F @ g, xp.where(exists, -h, 0.0), box, start, not state.steps)

        w, d = sides.spread(u + change), F.back(r)
        x = xp.where(w[:n, :] > 0, region.lower, xp.where(w[:n, :] < 0, region.upper, moved(problem, at.x, d)))
        followed = at.r + problem.A @ d if state.steps else None
        return state.after(problem, judge.of_constrained(problem, x, w[n:, :], followed), w, is_stuck)

    def _solved(
        self, W: Matrices, b: Array, linear: Array, box: Region, start: Array | None, is_first: bool
    ) -> tuple[Array, Array, Array | bool]:
        """The minimizer, its residual, and where there is none. The next round mends what the kernel leaves."""
        xp, (n, sides), data = box.backend.xp, W.shape, Data(W, b, None, None, None, linear, box, False)
        if not sides:
            return b[:0, :], -b, False
        if box.backend.active_set is None:
            fit = self._engine(data, start)
            return fit["x"], fit["r"], fit["status"] == int(Status.UNBOUNDED)
        if is_first and b.shape[1] == 1 and sides <= _GRAM_SHAPE * n:
            squared = data._replace(A=W.gram, b=W.back(b) - linear, linear=None, is_gram=True)
            answers = kernel.prepared(squared, start, self._engine.monitor)(_STEPS * (n + 8))
            if xp.all(answers.figures[kernels.OUTCOME, :] == kernels.MEASURED):
                return answers.x, W.residual(answers.x, b), False
        answers = kernel.prepared(data, start, self._engine.monitor)(_STEPS * (n + 8))
        is_stuck = answers.figures[kernels.OUTCOME, :] >= kernels.CUT_SHORT
        return *(xp.where(is_stuck, 0.0, V) if xp.any(is_stuck) else V for V in (answers.x, answers.r)), is_stuck

    def _inverse_factor(self, problem: Problem) -> Array:
        """F, or a stack of them."""
        backend, xp, A, n = problem.backend, problem.backend.xp, problem.A, problem.A.shape[1]
        matrix = problem.shared.matrix if A.is_common else None
        if self._known and matrix is self._known[0] and problem.sigma is self._known[1]:
            return self._known[2]
        if problem.is_gram or A.is_common:
            G = (A if problem.is_gram else A.gram).array
        else:
            G = (columns := A.columns()) @ columns.mT
        unit, identity = xp.sqrt(proportions(problem)).T[:, None, :], xp.eye(n, dtype=xp.float64, device=backend.device)
        H = unit.mT * (G if problem.sigma is None else G + problem.sigma[:, None, None] * identity) * unit
        H = H if H.shape[0] > 1 else H[0, ...]

        def inverted(shift: float) -> Array:
            shifted = H + shift * identity
            return backend.cholesky(xp.asarray(shifted, copy=True))(xp.linalg.cholesky(shifted)).mT

        F = xp.full_like(H, math.inf)
        with suppress(FactorizationError, ValueError):
            F = inverted(SHIFTS[0] * n**0.5)
        if xp.any(is_singular := ~(xp.sum(F * F, axis=(-2, -1), keepdims=True) < _SINGULAR)):
            F = xp.where(is_singular, inverted(max(_PROXIMAL, 4 * problem.noise)), F)
        F = F * (unit if F.ndim > 2 else unit[0, ...])
        self._known = None if matrix is None else (matrix, problem.sigma, F)
        return F


class Multipliers(Rounds):
    """The method of multipliers: C x - s = 0 are heavy rows of a fit in x and the slacks s, which have the bounds of
    C x. Shifting those rows by the last y makes up for their finite weight.

    It suits few constraints beside many bounds, and it never squares A. Hestenes (1969), J. Optimization Theory and
    Applications 4, 303-320.
    """

    name = "multipliers"

    def __init__(self, engine: Engine, is_guess: bool) -> None:
        self._engine, self._is_guess = engine, is_guess

    def step(self, problem: Problem, state: State) -> State:
        xp, region, at, n = problem.backend.xp, problem.region, state.at, problem.A.shape[1]
        growth = _GROWTH if xp.any(at.missed > 1) else 1.0  # once the rows hold, more weight only costs digits
        weight = min(growth * state.own, _LAST_WEIGHT[problem.is_gram]) if state.steps else _FIRST_WEIGHT
        data, slack_unit = lifted(problem, at, weight)
        is_warm = state.steps or self._is_guess
        fit = self._engine(data, problem.backend.full((data.A.shape[1], 1), 0.0) if is_warm else None)
        d, y = fit["x"][:n, :], fit["z"][n:, :] / slack_unit
        x = xp.where(d <= region.lower - at.x, region.lower, moved(problem, at.x, d))
        x = xp.where(d >= region.upper - at.x, region.upper, x)
        followed = None if problem.is_gram else fit["r"][: at.r.shape[0], :]
        is_stuck = fit["status"] == int(Status.UNBOUNDED)
        return state.after(problem, judge.of_constrained(problem, x, y, followed), weight, is_stuck)


def lifted(problem: Problem, at: Trial, weight: float) -> tuple[Data, Array]:
    """The bounded fit whose variables are the steps in x and in the slacks, and the unit of the slacks."""
    backend, xp, rows, A, sigma = problem.backend, problem.backend.xp, problem.region.general, problem.A, problem.sigma
    squares, weights = rows.C.squared(), xp.mean(proportions(problem), axis=1, keepdims=True)
    lengths, plain = (xp.sqrt(xp.where((S := squares @ V) > 0, S, 1.0)) for V in (weights, xp.ones_like(weights)))
    rho, unit, zero = weight / lengths, lengths if sigma is None else _UNSEEN * plain, xp.zeros_like(at.y)
    B = block([[rows.C.scaled(rho), backend.diagonal_matrix(-rho * unit)]])
    s = rows.wanted(at.c, at.y)
    target = rho * (s - at.c) + at.y / rho
    lower, upper = (
        xp.concat([of_x - at.x, (of_c - s) / unit])
        for of_x, of_c in ((problem.region.lower, rows.lower), (problem.region.upper, rows.upper))
    )
    x_s = None if sigma is None else xp.concat([(0.0 if problem.x_s is None else problem.x_s) - at.x, zero])
    linear = None if problem.linear is None else xp.concat([problem.linear + xp.zeros_like(at.x), zero])
    b = xp.concat([-at.r, zero]) + B.T @ target if problem.is_gram else xp.concat([-at.r, target])
    terms = b, None, sigma, x_s, linear, Region(backend, lower, upper), problem.is_gram
    return Data(_beside(problem, A, B), *terms), unit


def _beside(problem: Problem, A: Matrices, B: Matrix) -> Matrices:
    """A with columns of zeros for the slacks, above B. Or the Gram matrix of that."""
    backend, xp, (o, n), m = problem.backend, problem.backend.xp, A.shape, B.shape[0]
    if A.is_common and A.is_sparse:
        matrix = problem.shared.matrix
        wide = backend.sparse_block([[matrix, None], [None, None]], [o, m * problem.is_gram], [n, m])
        return Shared(wide + B.gram() if problem.is_gram else block([[wide], [B]]))
    top = A.array if A.is_common else A.columns().mT
    top = xp.concat([top, backend.full((*top.shape[:-1], m), 0.0)], axis=-1)
    if problem.is_gram:
        top = xp.concat([top, backend.full((*top.shape[:-2], m, n + m), 0.0)], axis=-2)
        return _matrices(problem, top + B.gram().dense())
    return _matrices(problem, xp.concat([top, xp.broadcast_to(B.dense(), (*top.shape[:-2], m, n + m))], axis=-2))


def _matrices(problem: Problem, array: Array) -> Matrices:
    return Shared(DenseMatrix(problem.backend, array)) if array.ndim == 2 else Stack(problem.backend, array.mT)


def moved(problem: Problem, x: Array, d: Array) -> Array:
    """x + d within its bounds. An entry that cancels to rounding is zero, as a constraint may need it to be exactly."""
    xp = problem.backend.xp
    return problem.region.clipped(xp.where(xp.abs(x + d) <= DUST * xp.abs(x), 0.0, x + d))
