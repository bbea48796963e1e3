"""A small fit within any bounds and with any sums, by way of a nonnegative one.

With A'A = U'U and y = U (x - the minimizer without bounds), the fit asks for the shortest feasible y. The dual of that
is a nonnegative fit, whose support is the active bounds (Lawson and Hanson, 1974, chapter 23).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

_RIDGE = 1e-12  # its share of the diagonal makes a singular Gram matrix definite, and refinement takes it out again
_FAR = 1e4  # a bound that is so many times as far as the point that gives the scale is taken to be slack


class _Newton:
    """The step is W W' times minus the gradient, and `lift` times what the sums E x lack."""

    def __init__(self, G: Any, E: Any) -> None:
        self.U = np.linalg.cholesky(G).T
        self.W, self._lift = lapack.dtrtri(self.U)[0], E.T
        if len(E):
            Q, R = np.linalg.qr((E @ self.W).T)
            across = self.W @ Q
            self.W, self._lift = self.W - across @ Q.T, across @ np.linalg.inv(R).T

    def step(self, pull: Any, gaps: Any) -> Any:
        return self.W @ (pull @ self.W) + self._lift @ gaps


class LeastDistance:
    """The fits that share A and E."""

    def __init__(self, A: Any, E: Any, nnls: Callable[..., Any]) -> None:
        self._A, self._E, self._nnls, self._G = A, E, nnls, A.T @ A
        self._G.reshape(-1)[:: A.shape[1] + 1] *= 1 + _RIDGE
        self._whole = _Newton(self._G, E)
        self._lengths = np.sqrt(np.vecdot(self._whole.W, self._whole.W))[:, None]

    def __call__(self, b: Any, lower: Any, upper: Any, totals: Any) -> Any:
        A, E, newton = self._A, self._E, self._whole
        centre = newton.step(b @ A, totals)
        x, free = np.minimum(np.maximum(centre, lower), upper), np.arange(len(centre))
        y = newton.U @ (x - centre)
        if scale := math.sqrt(y @ y):
            at_lower, at_upper = self._active((lower - centre) / scale, (centre - upper) / scale)
            x, free = np.where(at_lower, lower, np.where(at_upper, upper, x)), free[~(at_lower | at_upper)]
            if not free.size:
                return x
            newton = _Newton(self._G.take(free, 0).take(free, 1), E.take(free, 1))
        for _ in range(2):  # the second step wins back the digits that the Gram matrix lost
            x[free] += newton.step(((b - A @ x) @ A)[free], totals - E @ x)
        return np.minimum(np.maximum(x, lower), upper)

    def _active(self, below: Any, above: Any) -> Any:
        """A mask of the lower bounds and one of the upper, from how far the minimizer without them is beyond each."""
        W, n = self._whole.W, len(below)
        sides, unit = np.empty((2, n, n + 1)), np.zeros(n + 1)
        sides[0, :, :n], sides[1, :, :n], sides[:, :, n], unit[n] = W, -W, (below, above), 1.0
        sides /= self._lengths
        active = np.abs(sides[:, :, n]) < _FAR
        if np.count_nonzero(active):
            active[active.nonzero()] = self._nnls(sides[active].T, unit, maxiter=20 * n)[0] > 0
        return active
