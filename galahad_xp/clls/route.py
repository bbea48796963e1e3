"""Which of CLLS's methods run, and in what order: the table `ROUTE`. No threshold here can change a verdict."""

from collections.abc import Callable
from typing import NamedTuple

from galahad_xp.lsq import tuning
from galahad_xp.lsq.problem import Problem

_SMALL = 150  # variables, up to which one dual costs less than the calls of a few factorizations
_BATCH = 8  # problems, from which they repay the dual's set-up at any size that the kernel takes
_FEW_ROWS = 8  # variables for each row, from which the bounds on x make up most of a face
_MANY_BOUNDS = 64  # from which the dual's face, which has each one that holds, is larger than that of x


class Shape(NamedTuple):
    """What the route may ask about a chunk."""

    count: int
    o: int
    n: int
    m: int
    inequalities: int  # among the rows
    bounded: int  # variables
    is_sparse: bool  # A
    is_guess: bool
    may_be_dense: bool  # whether the caller has named no library for sparse factors

    @classmethod
    def of(cls, problem: Problem, is_guess: bool, library: str) -> "Shape":
        xp, region, rows = problem.backend.xp, problem.region, problem.region.general
        masks = rows.lower < rows.upper, xp.isfinite(region.lower) | xp.isfinite(region.upper)
        inequalities, bounded = (int(xp.count_nonzero(xp.any(mask, axis=1))) for mask in masks)
        sizes = problem.count, *problem.A.shape, rows.C.shape[0], inequalities, bounded
        return cls(*sizes, problem.A.is_sparse, is_guess, library in ("auto", "dense"))


def is_small(shape: Shape) -> bool:
    """Whether the kernel can take the dual."""
    is_stored = shape.n * (shape.n + 2 * shape.m) <= tuning.KERNEL_ENTRIES
    return shape.may_be_dense and shape.n <= tuning.KERNEL_ORDER and is_stored


def suits_dual(shape: Shape) -> bool:
    return is_small(shape) and (shape.n <= _SMALL or shape.count >= _BATCH)


def suits_pivoting(shape: Shape) -> bool:
    return not suits_dual(shape) and (shape.is_guess or _FEW_ROWS * shape.inequalities <= shape.n)


def has_small_slacks(shape: Shape) -> bool:
    """Whether the kernel can take the fit with a slack for each row."""
    is_stored = (shape.o + shape.m) * (shape.n + shape.m) <= tuning.KERNEL_ENTRIES
    is_short = min(shape.o, shape.n) + shape.m <= (
        tuning.KERNEL_SPARSE if shape.is_sparse else tuning.KERNEL_ORDER // 2
    )
    return shape.may_be_dense and is_stored and is_short


def suits_multipliers(shape: Shape) -> bool:
    is_box = shape.bounded >= max(_MANY_BOUNDS, _FEW_ROWS * shape.m)
    return has_small_slacks(shape) and is_box and (shape.count >= _BATCH or shape.o < shape.n)


class Stage(NamedTuple):
    method: str
    when: Callable[[Shape], bool]
    asked: tuple[str, ...]  # the values of the option `method` for which it runs
    is_complete: bool = True  # whether its failure suggests that there is no solution


AUTO, ACTIVE, INTERIOR = "auto", "active_set", "interior"

ROUTE = (  # no method runs twice
    Stage("multipliers", suits_multipliers, (AUTO, ACTIVE)),
    Stage("pivoting", suits_pivoting, (AUTO, ACTIVE), is_complete=False),
    Stage("dual", suits_dual, (AUTO,)),
    Stage("dual", is_small, (ACTIVE,)),
    Stage("multipliers", lambda shape: suits_dual(shape) and has_small_slacks(shape), (AUTO,)),
    Stage("interior", lambda shape: True, (AUTO, INTERIOR)),
    # The last resorts.
    Stage("dual", is_small, (AUTO,)),
    Stage("multipliers", has_small_slacks, (AUTO,)),
    Stage("multipliers", lambda shape: True, (ACTIVE,)),
)
