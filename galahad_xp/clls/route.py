"""Which of CLLS's methods run, and in what order: the table `ROUTE`. No threshold here can change a verdict."""

from collections.abc import Callable
from typing import NamedTuple

from galahad_xp.lsq import tuning
from galahad_xp.lsq.problem import Problem

_SMALL = 200  # variables, up to which one dual costs less than the calls of a few factorizations, however sparse
_SMALL_FLAT = 60  # the same for a singular Hessian, where the dual takes as many steps as a simplex method
_BATCH = 8  # problems, from which they repay the dual's set-up at any size that the kernel takes
_FEW_ROWS = 4  # variables for each row, from which the bounds on x make up most of a face
_MANY_BOUNDS = 150  # from which the dual's face, which has each one that holds, costs more than slacks do


class Shape(NamedTuple):
    """What the route may ask about a chunk."""

    problems: int
    o: int
    n: int
    m: int
    inequalities: int  # among the rows
    bounded: int  # variables
    is_sparse: bool  # A
    is_flat: bool  # whether the Hessian is plainly singular
    is_guess: bool
    may_be_dense: bool  # whether the caller has named no library for sparse factors

    @classmethod
    def of(cls, problem: Problem, is_guess: bool, library: str) -> "Shape":
        xp, region, rows = problem.backend.xp, problem.region, problem.region.general
        masks = rows.lower < rows.upper, xp.isfinite(region.lower) | xp.isfinite(region.upper)
        inequalities, bounded = (int(xp.count_nonzero(xp.any(mask, axis=1))) for mask in masks)
        sizes = problem.count, *problem.A.shape, rows.C.shape[0], inequalities, bounded
        is_flat = bool(xp.any(problem.squares == 0)) or (problem.sigma is None and sizes[1] < sizes[2])
        return cls(*sizes, problem.A.is_sparse, is_flat, is_guess, library in ("auto", "dense"))


def has_dual(shape: Shape) -> bool:
    """Whether the kernel can take it."""
    is_stored = shape.n * (shape.n + 2 * shape.m) <= tuning.KERNEL_ENTRIES
    return shape.may_be_dense and shape.n <= tuning.KERNEL_ORDER and is_stored


def has_slacks(shape: Shape) -> bool:
    """Whether the kernel can take the fit with a slack for each row."""
    is_stored = (shape.o + shape.m) * (shape.n + shape.m) <= tuning.KERNEL_ENTRIES
    most = tuning.KERNEL_SPARSE if shape.is_sparse else tuning.KERNEL_ORDER // 2
    return shape.may_be_dense and is_stored and min(shape.o, shape.n) + shape.m <= most


def is_small(shape: Shape) -> bool:
    return has_dual(shape) and (shape.n <= _SMALL or shape.problems >= _BATCH)


def suits_multipliers(shape: Shape) -> bool:
    is_box = shape.bounded >= max(_MANY_BOUNDS, _FEW_ROWS * shape.m)
    return has_slacks(shape) and is_box and (shape.problems >= _BATCH or shape.o < shape.n)


def suits_pivoting(shape: Shape) -> bool:
    return not is_small(shape) and (shape.is_guess or 2 * _FEW_ROWS * shape.inequalities <= shape.n)


def suits_dual(shape: Shape) -> bool:
    if shape.is_flat and shape.problems < _BATCH:
        return has_dual(shape) and shape.n <= _SMALL_FLAT
    return is_small(shape) or (has_dual(shape) and not shape.is_sparse)


def beats_interior(shape: Shape) -> bool:
    """Whether slacks are the better second try."""
    return has_slacks(shape) and (shape.n <= _SMALL_FLAT or shape.problems >= _BATCH)


class Stage(NamedTuple):
    method: str
    when: Callable[[Shape], bool]
    asked: tuple[str, ...]  # the values of the option `method` for which it runs

    def is_telling(self, shape: Shape) -> bool:
        """Whether its failure is reason enough to look for a proof that there is no solution."""
        return self.method == "interior" or is_small(shape)


AUTO, ACTIVE, INTERIOR = "auto", "active_set", "interior"

ROUTE = (  # no method runs twice
    Stage("multipliers", suits_multipliers, (AUTO, ACTIVE)),
    Stage("pivoting", suits_pivoting, (AUTO, ACTIVE)),
    Stage("dual", suits_dual, (AUTO,)),
    Stage("dual", has_dual, (ACTIVE,)),
    Stage("multipliers", beats_interior, (AUTO,)),
    Stage("interior", lambda shape: True, (AUTO, INTERIOR)),
    # The last resorts.
    Stage("dual", has_dual, (AUTO,)),
    Stage("multipliers", has_slacks, (AUTO,)),
    Stage("multipliers", lambda shape: True, (ACTIVE,)),
)
