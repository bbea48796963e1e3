"""The host's dense operations, in the sizes where they change their ways. Refinement would hide a fault in them."""

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp.backends.detect import HOST
from galahad_xp.linalg.saddle import Saddle


@pytest.mark.parametrize("order", [20, 96, 250, 1200])
@pytest.mark.parametrize("count", [1, 7, 70])
def test_the_factors_solve_any_number_of_right_hand_sides(order, count):
    rng = np.random.default_rng(0)
    R, B = rng.standard_normal((order, order)) / order**0.5 / 4, rng.standard_normal((order, count))
    M = np.eye(order) + R + R.T + np.eye(order)
    assert np.abs(M @ HOST.cholesky(M.copy())(B) - B).max() < 1e-12
    M[:3, :3] -= 5 * np.eye(3)
    solve, negatives = HOST.ldl(M)
    assert negatives == 3 and np.abs(M @ solve(B) - B).max() < 1e-12


@pytest.mark.parametrize("place", [0, 3456, 50_000, -1])
@pytest.mark.parametrize(("value", "finite"), [(np.nan, False), (-np.inf, False), (1e300, True)])
def test_one_entry_decides_whether_a_large_array_is_finite(place, value, finite):
    array = np.ones(123_456)
    array[place] = value
    assert HOST.all_finite(array.reshape(64, -1)) == finite


def test_refinement_stops_at_the_rounding_of_a_large_solution(monkeypatch):
    calls, approximate = [], Saddle.approximate
    rng, n = np.random.default_rng(0), 400
    points, rhs = rng.random((n, 2)), rng.standard_normal((n + 1, 40))
    H, A = np.exp(-np.linalg.norm(points[:, None] - points, axis=2)), np.ones((1, n))
    factors = gx.sbls.factorize(H, A)
    monkeypatch.setattr(Saddle, "approximate", lambda *given: calls.append(1) or approximate(*given))
    V = factors.solve(rhs)
    assert 0 < len(calls) <= 4 and np.abs(H @ V[:n] + A.T @ V[n:] - rhs[:n]).max() < 1e-10
