"""One small fit in a box or on the unit simplex, in as few operations as will do: each costs more than its numbers.

The back end's compiled solver proposes, and the test of `Problem.passes` judges. Whatever is in any doubt is
left to the engine.
"""

import math
import operator
from typing import Any

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.monitor import Progress
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Times, now
from galahad_xp.core.types import EPS, Array
from galahad_xp.lsq.methods.compiled import cheap_price
from galahad_xp.lsq.passes.heavy import GAP
from galahad_xp.lsq.problem import COSINE, DUST, LARGEST, VANISHED


def fields(backend: Backend, A: Array, b: Array, simplex: bool, box: tuple[Array, ...] = ()) -> dict[str, Any] | None:
    """The fields of a result, or None. `box` has the bounds, unless they are x >= 0."""
    xp, n = backend.xp, A.shape[1]
    begun = now()
    if backend.kernel is None or cheap_price(backend, A.shape[0], n, bool(box)) == math.inf:
        return None
    with backend.quiet():
        squares, rows, b_squares = backend.dot(A, A), xp.sort(xp.vecdot(A, A)), b @ b  # of columns, of rows, of b
        if not (xp.min(squares) >= LARGEST**-2 and rows[-1] + b_squares < LARGEST**2 / rows.shape[0]):
            return None
        if not rows[-1] <= GAP**2 * rows[0] and xp.any(rows[1:] > GAP**2 * rows[:-1]):  # some may be heavy
            return None
        if (x := backend.kernel.in_box(A, b, *box) if box else backend.kernel(A, b, 1.0 if simplex else None)) is None:
            return None
        r, room = A @ x - b, xp.minimum(x - box[0], box[1] - x) if box else x
        g, free = r @ A, room > 0
        reduced = g - (y := g @ x) if simplex else g
        x_stat = xp.astype(free, xp.int64) - 1
        x_stat = xp.where(x == box[1], 1, x_stat) if box else x_stat
        z = xp.where(x_stat * reduced < 0, reduced, 0.0)
        slope, misfit = reduced - z, float(r @ r)
        size = b_squares**0.5 + (squares @ (x * x)) ** 0.5
        orthogonal = slope @ (slope / squares) <= COSINE**2 * n * misfit
        dust = DUST if simplex else DUST * size / xp.sqrt(squares)
        if not (orthogonal or misfit <= (VANISHED * EPS * size) ** 2) or xp.any(free & (room <= dust)):
            return None
    cpu, clock = map(operator.sub, now(), begun)
    dual = float(xp.max(xp.abs(slope)))
    found = {
        "x": x,
        "z": z,
        "r": r,
        "g": g,
        "x_stat": x_stat,
        "obj": misfit / 2,
        "ls_obj": misfit / 2,
        "dual_infeasibility": dual,
        "time": Times(total=cpu, clock_total=clock, factorize=cpu, clock_factorize=clock),
        "history": (Progress(iter=1, method="nnls", obj=misfit / 2, dual=dual, time=clock),),
        "factorization_real": n * (n + 1) // 2,
    }
    if simplex:
        found |= {"y": backend.full(1, float(y)), "primal_infeasibility": abs(float(xp.sum(x)) - 1)}
    return found | _SOLVED


_SOLVED = {
    "status": Status.SUCCESS,
    "success": True,
    "message": Status.SUCCESS.message,
    "iter": 1,
    "nfacts": 1,
    "linear_solver": "dense",
    "cg_iter": 0,
    "method": "nnls",
}
