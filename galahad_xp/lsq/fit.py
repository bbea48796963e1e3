"""From a caller's arguments to the fields of a result: what the two front doors share."""

import math
from dataclasses import dataclass, replace
from typing import Any

from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.result import BaseResult
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array, ArrayLike, Map, MatrixLike
from galahad_xp.formats import sif
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.operators import as_operator, is_operator
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.operator import Operator
from galahad_xp.lsq.driver import Driver, Exit
from galahad_xp.lsq.options import FitOptions
from galahad_xp.lsq.problem import Point, Problem, data_norm, default_tolerance
from galahad_xp.lsq.region import Region
from galahad_xp.lsq.strategy import Strategy

_LARGEST = 1e130  # squares of products of such numbers and their rounding errors stay in range


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(BaseResult):
    """The fields that both least-squares results have. For a batch, each has a further last axis."""

    _summary = ("obj",)

    z: Array
    """The dual variables of the bounds: at least 0 on a lower bound, at most 0 on an upper one, else 0."""
    r: Array
    """The residual A x - b, without the weights."""
    g: Array
    """The gradient of the objective."""
    x_stat: Array
    """-1 for a variable on its lower bound, 1 on its upper bound, 0 between them."""
    obj: float | Array
    """The objective."""
    ls_obj: float | Array
    """The objective without its regularization."""
    dual_infeasibility: float | Array
    """The largest violation of the dual optimality conditions."""
    cg_iter: int
    """The number of CGLS steps."""
    method: str
    """The methods that ran, in order, joined by "+"."""


class Fit:
    """One call of BLLS or SLLSB."""

    def __init__(
        self,
        caller: Caller,
        monitor: Monitor,
        A: MatrixLike,
        b: ArrayLike,
        sigma: float,
        w: ArrayLike,
        x_s: ArrayLike,
    ) -> None:
        backend = caller.backend
        self.caller, self._monitor = caller, monitor
        self._A: Any = as_operator(caller, monitor, A, "A") if is_operator(A) else as_matrix(backend, A, "A")
        o, self.n = self._A.shape
        if o == 0 or self.n == 0:
            raise InputError(f"A must have at least one row and one column, not shape {(o, self.n)}")
        self._b, self._batch = checks.right_hand_sides(backend, b, "b", o)
        self.count: int = self._b.shape[1]
        self._sigma = checks.nonnegative_number(backend, sigma, "sigma")
        self._x_s = checks.vector(backend, x_s, "x_s", self.n)
        self._w = checks.vector(backend, w, "w", o)
        if self._w is not None:
            checks.reject(backend, self._w[:, 0] < 0, self._w[:, 0], "w", "at least 0")

    def problem(self, region: Region, control: FitOptions) -> Problem:
        backend, xp, A, b, sigma = self.caller.backend, self.caller.backend.xp, self._A, self._b, self._sigma
        if self._w is not None:
            A, b = A.scaled(rows=xp.sqrt(self._w)), xp.sqrt(self._w) * b
        if control.generate_sif_file:
            if isinstance(A, Operator) or self.count > 1:
                raise InputError("option generate_sif_file needs A as a matrix, and a single b")
            E = region.cohorts.matrix if region.cohorts else None
            sif.write(control.sif_file_name, A, b, sigma, self._x_s, (region.lower, region.upper), E)
        diagonal, b_norm = A.column_squares() + sigma, data_norm(backend, b, sigma, self._x_s)
        squares = diagonal
        least, largest, b_largest = backend.read(xp.min(diagonal), xp.max(diagonal), xp.max(b_norm))
        if largest > _LARGEST**2 or b_largest > _LARGEST:
            raise InputError(f"A, b and sigma must stay below {_LARGEST:g} in norm; rescale them")
        if not least >= _LARGEST**-2:
            diagonal, largest = self._without_zeros(A, diagonal), largest if largest > 0 else 1.0
            # A weight's rounding reaches the residual through the rest of its cohort.
            squares = xp.where(region.lower == 0, diagonal, squares) if region.cohorts else squares
        precision = A.precision if isinstance(A, Operator) else EPS
        tolerance = default_tolerance(self.n, sigma, largest, precision)
        x_s, offset = self._x_s if sigma else None, xp.zeros_like(b_norm)
        problem = Problem(
            backend, A, sigma, x_s, region, diagonal, 1 / diagonal, squares, precision, tolerance, b, b_norm, offset
        )
        # Many columns on a tall dense A pay for a QR factorization, after which each has only n rows.
        self._reduced = isinstance(A, DenseMatrix) and self.count >= self.n / 2 + 4 and A.shape[0] >= 2 * self.n
        if not self._reduced:
            return problem
        Q, R = xp.linalg.qr(A.dense())
        small = Q.T @ b
        whole = b_norm**2 if self._x_s is None else backend.dot(b, b)
        offset = xp.maximum(whole - backend.dot(small, small), offset) / 2
        return replace(problem, A=DenseMatrix(backend, R), b=small, offset=offset)

    def _without_zeros(self, A: Any, diagonal: Array) -> Array:
        """A zero column borrows the scale of the smallest other one."""
        backend, xp = self.caller.backend, self.caller.backend.xp
        tiny = ~(diagonal >= _LARGEST**-2)
        if not isinstance(A, Operator) and xp.any(lost := tiny & (abs(A).T @ backend.full((A.shape[0], 1), 1.0) > 0)):
            if xp.all(tiny):
                raise InputError(f"every column of A is below {1 / _LARGEST:g} in norm; rescale A and b")
            return xp.where(tiny, xp.where(lost, _LARGEST**-2, xp.min(xp.where(tiny, math.inf, diagonal))), diagonal)
        least = float(xp.min(xp.where(tiny, math.inf, diagonal)))
        return xp.where(tiny, least if least < math.inf else 1.0, diagonal)

    def start(self, problem: Problem, x0: Array | None) -> Point:
        backend, xp = problem.backend, problem.backend.xp
        x = problem.region.enter(backend.full((self.n, 1), 0.0) if x0 is None else x0)
        r = problem.A @ x - problem.b if xp.any(x != 0) else -problem.b
        point = problem.point(x + backend.full((1, self.count), 0.0) if x.shape[1] < self.count else x, r)
        if isinstance(problem.A, Operator) and not backend.all_finite(point.error):
            self._monitor.halted = Status.EVALUATION_FAILED
        elif not backend.all_finite(point.f):
            raise InputError("the objective overflows at the starting point; rescale the bounds or x0")
        figures = {"obj": point.f + problem.offset, "dual": xp.max(xp.abs(point.slope), axis=0)}
        self.driver.observe("start", problem, figures, lambda: point.x)
        return point

    @property
    def driver(self) -> Driver:
        return Driver(self._monitor, self._present, self._batch)

    def strategy(self, problem: Problem, control: FitOptions, library: str, M: Map | None, x0: Array) -> Strategy:
        return Strategy(problem, control, self._monitor, library=library, M=M, x0=x0)

    def _present(self, x: Array) -> Array:
        return self.give(self.caller.backend.xp.asarray(x, copy=True))

    def give(self, array: Array) -> Any:
        """An array with a last axis of problems, as the caller expects it."""
        if self._batch:
            return self.caller.give(array)
        return self.caller.give(array[:, 0]) if array.ndim == 2 else float(array[0])

    def fields(self, problem: Problem, point: Point, solved: Array, left: Exit | None = None) -> dict[str, Any]:
        """The fields of a `FitResult`. `left` has the dual variables of a point that is not on its face."""
        backend, xp, monitor, region = problem.backend, problem.backend.xp, self._monitor, problem.region
        x, r, z, residual = point.x, point.r, point.z - point.slope, point.slope
        upper = (x == region.upper) & ((x > region.lower) | (z < 0))
        x_stat = xp.where(point.free, 0, 2 * xp.astype(upper, xp.int64) - 1)
        if left is not None and left.z is not None:
            z, x_stat = left.z, -xp.astype(left.active, xp.int64)
            residual = region.reduce(point.g - z, x)
        if self._reduced or self._w is not None:
            r = self._A @ x
            r -= self._b
        ls_obj = backend.dot(r, r if self._w is None else self._w * r) / 2
        away = x if self._x_s is None else x - self._x_s
        obj = ls_obj + self._sigma / 2 * backend.dot(away, away) if self._sigma else ls_obj
        arrays = {"x": x, "z": z, "r": r, "g": point.g, "x_stat": x_stat, "obj": obj, "ls_obj": ls_obj}
        arrays["dual_infeasibility"] = xp.max(xp.abs(residual), axis=0)
        ran = dict.fromkeys(row["method"] for row in monitor.history[1:])
        return {
            **{name: self.give(array) for name, array in arrays.items()},
            **self._verdict(solved),
            "cg_iter": monitor.tally["cg_iter"],
            "method": "+".join(ran),
        }

    def _verdict(self, solved: Array) -> dict[str, Any]:
        backend, xp = self.caller.backend, self.caller.backend.xp
        failures = self.count - int(xp.count_nonzero(solved))
        status = (self._monitor.reason_to_stop() or Status.STEP_TOO_SMALL) if failures else Status.SUCCESS
        if not self._batch:
            return self._monitor.conclude(status, status.message)
        message = f"{failures} of {self.count} columns failed. {status.message}" if failures else status.message
        statuses = self.caller.give(xp.where(solved, 0, backend.full(self.count, int(status))))
        return self._monitor.conclude(status, message) | {"status": statuses}
