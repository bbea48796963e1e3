"""The short cut for one small fit, which programs ask for thousands of times. Each line here shows in its time.

It hands the caller's own arguments to the kernel, which checks them, and takes the same steps as it would for `Fit`.
Whatever the kernel or the judge does not accept goes the usual way, which also words the errors.
"""

from time import perf_counter, process_time
from typing import Any

from galahad_xp.backends.detect import HOST, asked_for
from galahad_xp.core.monitor import Progress
from galahad_xp.core.options import IterationOptions
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Times
from galahad_xp.kernels import MEASURED
from galahad_xp.lsq import judge, tuning
from galahad_xp.lsq.methods.kernel import NAME, settings

_SOLVED = {
    "status": Status.SUCCESS,
    "success": True,
    "message": Status.SUCCESS.message,
    "nfacts": 1,
    "linear_solver": "dense",
    "cg_iter": 0,
    "method": NAME,
    "ray": None,
}


def fields(
    A: Any, b: Any, form: int, w: Any, sigma: Any, x_s: Any, linear: Any, lower: Any, upper: Any, total: Any, x0: Any
) -> dict[str, Any] | None:
    """The fields of a result, or None. With a total, the variables are one cohort."""
    solve = HOST.active_set
    if type(A) is not HOST.array_type or type(b) is not HOST.array_type or A.ndim != 2 or b.ndim != 1:
        return None
    o, n = A.shape
    if solve is None or type(sigma) not in (float, int) or o * n > tuning.SMALL_CALL or asked_for():
        return None
    if not form and tuning.takes_gram(o, n, 1):
        return None
    cpu, clock = process_time(), perf_counter()
    terms = w, sigma or None, x_s, linear, lower, upper, None, total, x0, None
    if (answers := solve(A, b, terms, form, int(total is not None), settings(o, n, IterationOptions.infinity))) is None:
        return None
    x, r, g, z, x_stat, y, figures = answers
    outcome, error, steps, obj, ls_obj, dual, primal = figures.tolist()
    if outcome != MEASURED or not judge.of_kernel(n, error):
        return None
    iterations = int(steps).bit_length()
    cpu, clock = process_time() - cpu, perf_counter() - clock
    found = _SOLVED | {
        "x": x,
        "z": z,
        "r": None if form else r,
        "g": g,
        "x_stat": x_stat,
        "obj": obj,
        "ls_obj": ls_obj,
        "dual_infeasibility": dual,
        "iter": iterations,
        "time": Times._factorizing(cpu, clock),
        "history": (Progress(iter=iterations, method=NAME, obj=obj, dual=dual, time=clock),),
        "factorization_real": min(o, n) ** 2,
    }
    if total is not None:
        found.update(y=y, primal_infeasibility=primal, complementary_slackness=0.0, nbacts=0)
    return found
