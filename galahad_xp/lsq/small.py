"""The short cut for one fit that suits the kernel. Programs ask for thousands of small ones, so each line shows.

It hands the caller's own arguments to the kernel, which checks them, and takes the same steps as it would for `Fit`.
Whatever the kernel or the judge does not accept goes the usual way, which also words the errors.
"""

from functools import lru_cache
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from galahad_xp.backends.detect import HOST, VARIABLE
from galahad_xp.core.monitor import Progress
from galahad_xp.core.options import IterationOptions
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Times
from galahad_xp.kernels import MEASURED, SQUARES, Settings
from galahad_xp.lsq import judge, tuning
from galahad_xp.lsq.methods.kernel import NAME, settings

_R = TypeVar("_R")
_Array, _NUMBERS = HOST.array_type, (float, int)
_LIMITS = {"maxit": (int,), "cpu_time_limit": _NUMBERS, "clock_time_limit": _NUMBERS}
_new, _set = object.__new__, object.__setattr__  # the constructors of frozen classes would take longer than the solve


class _Plan(NamedTuple):
    """What depends on the shape alone."""

    settings: Settings
    limit: float  # the judge's
    fields: dict[str, Any]  # of the result
    is_brief: bool
    takes_gram: bool


@lru_cache(256)
def _plan(shape: tuple[int, ...], form: int, has_total: bool) -> _Plan | None:
    if len(shape) != 2 or not tuning.has_short_cut(*shape):
        return None
    fields = {"status": Status.SUCCESS, "success": True, "message": Status.SUCCESS.message, "method": NAME}
    fields |= {"nfacts": 1, "factorization_real": min(shape) ** 2, "linear_solver": "dense", "cg_iter": 0}
    fields |= dict.fromkeys("x z r g x_stat obj ls_obj dual_infeasibility iter time history ray".split())
    fields |= (
        {"y": None, "primal_infeasibility": None, "complementary_slackness": 0.0, "nbacts": 0} if has_total else {}
    )
    is_brief, takes_gram = shape[0] * shape[1] <= tuning.BRIEF_CALL, form == SQUARES and tuning.takes_gram(*shape, 1)
    return _Plan(settings(*shape, IterationOptions.infinity), judge.limit(shape[1]), fields, is_brief, takes_gram)


def _most_iterations(options: dict[str, Any]) -> int:
    """-1 unless the options are limits that let the kernel start."""
    for name, value in options.items():
        if type(value) not in _LIMITS.get(name, ()) or not value > 0:
            return -1
    return options.get("maxit", IterationOptions.maxit)


def solve(kind: type[_R], A: Any, b: Any, form: int, terms: tuple[Any, ...], options: dict[str, Any]) -> _R | None:
    """A result of this kind, or None. `terms` are the kernel's. With a total, the variables are one cohort."""
    kernel, has_total, maxit = HOST.active_set, terms[7] is not None, _most_iterations(options) if options else 64
    if type(A) is not _Array or kernel is None or not isinstance(terms[1], _NUMBERS) or kernel.is_set(VARIABLE):
        return None
    if maxit < 0 or (plan := _plan(A.shape, form, has_total)) is None or (options and not plan.is_brief):
        return None
    begun = perf_counter()
    if plan.takes_gram:
        if terms[0] is not None or A.dtype != float:  # weights and other types must be checked first
            return None
        with HOST.quiet():
            terms = *terms[:-1], A.T @ A
    (x, r, g, z, x_stat, y, _), figures = kernel.one(A, b, terms, form, has_total, plan.settings)
    if not figures or figures[0] != MEASURED or not figures[1] <= plan.limit or int(figures[2]) >> maxit:
        return None
    fields, times, result = plan.fields.copy(), _new(Times), _new(kind)
    _, _, steps, obj, fields["ls_obj"], dual, primal = figures
    fields["x"], fields["z"], fields["g"], fields["x_stat"], fields["r"] = x, z, g, x_stat, None if form else r
    fields["obj"], fields["dual_infeasibility"], fields["iter"] = obj, dual, (iterations := int(steps).bit_length())
    if has_total:
        fields["y"], fields["primal_infeasibility"] = y, primal
    clock = perf_counter() - begun  # it stands for the processor's time too, which takes long to read
    _set(times, "__dict__", {"total": clock, "factorize": clock, "clock_total": clock, "clock_factorize": clock})
    fields["time"], fields["history"] = times, (Progress(iter=iterations, method=NAME, obj=obj, dual=dual, time=clock),)
    _set(result, "__dict__", fields)
    return result
