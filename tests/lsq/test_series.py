"""The series really are the expansions of the trajectories."""

import numpy as np
import pytest

from galahad_xp.backends.detect import HOST
from galahad_xp.linalg.sides import Sides
from galahad_xp.lsq.methods import series

rng = np.random.default_rng(0)
N, TARGET = 5, 0.2
H = np.cov(rng.standard_normal((N, 9)))
K = np.block([[H, -np.ones((N, 1))], [np.ones((1, N)), np.zeros((1, 1))]])
X, Z, DUAL = rng.uniform(0.2, 0.5, N), rng.uniform(0.5, 2, N), rng.standard_normal(N)
PRIMAL = X.sum() - 1


def on_trajectory(path, alpha):
    """(x, z) from the trajectory's own equations, by Newton's method."""
    theta, own, centre = (np.polyval(p[::-1], alpha) for p in path)
    x, y, z = X.copy(), 0.0, Z.copy()
    for _ in range(30):
        dual = DUAL + H @ (x - X) - y - (z - Z) - theta * DUAL
        gap = own * X * Z + centre * TARGET - x * z
        d = np.linalg.solve(K + np.diag(np.r_[z / x, 0]), np.r_[gap / x - dual, theta * PRIMAL - (x.sum() - 1)])
        x, y, z = x + d[:N], y + d[N], z + (gap - z * d[:N]) / x
    return np.r_[x, z]


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("puiseux", [False, True])
@pytest.mark.parametrize("arc", [1, 2, 4])
def test_the_error_of_order_k_falls_as_the_next_power(arc, puiseux, order):
    def solve(u, v):
        rhs = np.vstack([u, np.zeros((1, 1)) if v is None else v])
        return np.linalg.solve(K + np.diag(np.r_[Z / X, 0]), rhs)[:N]

    path, at = series.trajectory(arc, puiseux), series.Term(X[:, None], X[:, None], Z[:, None])
    products = [
        series.coefficient(path.own, k) * at.s * at.z + series.coefficient(path.centre, k) * TARGET
        for k in range(1, order + 1)
    ]
    sides = Sides(HOST, np.zeros((N, 1)), np.full((N, 1), np.inf))
    terms = series.expand(solve, sides, at, DUAL[:, None], np.array([[PRIMAL]]), path.theta, products)

    def error(alpha):
        summed = series.horner([np.vstack([term.x, term.z])[:, 0] for term in terms], alpha)
        return np.linalg.norm(summed - on_trajectory(path, alpha))

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(order + 1, abs=0.15)
