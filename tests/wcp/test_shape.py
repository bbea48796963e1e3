"""Constant variables and the Dikin ellipsoid."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import galahad_xp as gx
from support.problems import polytope

# x0 = x1 and x0 = -x1 hold both at zero, between their bounds. x2 + x3 <= 0 holds those on theirs.
BLOCKED = {
    "A": np.array([[1.0, -1, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0], [1, 0, 0, 0, 1, -1e-7]]),
    "c_l": np.array([0, 0, -np.inf, 0]),
    "c_u": np.zeros(4),
    "x_l": np.array([-1.0, -1, 0, 0, -1, -1]),
    "x_u": np.ones(6),
}


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_variable_that_is_zero_at_the_centre_need_not_be_constant(on, form):
    result = on.wcp(**BLOCKED | {"A": form(BLOCKED["A"])}, axes=True)
    assert result.x == pytest.approx(0, abs=1e-12) and list(result.x_stat) == [0, 0, -1, -1, 0, 0]
    assert list(result.x_constant) == [True] * 4 + [False] * 2
    assert abs(result.axes[:, 0]) == pytest.approx(np.array([0, 0, 0, 0, 1e-7, 1]) / 2**0.5, rel=1e-9, abs=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_axes_span_the_dikin_ellipsoid(on, sparse):
    p = polytope(1, 9, 12, sparse)
    result = on.wcp(**p, axes=True)
    rows, v = np.r_[np.eye(12), sp.csr_array(p["A"]).toarray()], np.r_[result.x, result.c]
    lower, upper = np.r_[p["x_l"], p["c_l"]], np.r_[p["x_u"], p["c_u"]]
    equal = lower == upper
    assert equal.any() and result.axes.shape == scipy.linalg.null_space(rows[equal]).shape
    scaled = np.concatenate([(rows @ result.axes)[~equal] / (v - bound)[~equal, None] for bound in (lower, upper)])
    assert scaled.T @ scaled == pytest.approx(np.eye(scaled.shape[1]), abs=1e-9)
    assert rows[equal] @ result.axes == pytest.approx(0, abs=1e-12)
    lengths = np.linalg.norm(result.axes, axis=0)
    assert result.axes.T @ result.axes == pytest.approx(np.diag(np.sort(lengths)[::-1] ** 2), abs=1e-12)


def test_a_point_has_no_axes_and_an_unbounded_set_none_to_give(on):
    assert on.wcp(np.ones((1, 2)), 2, None, None, 1, axes=True).axes.shape == (2, 0)
    assert on.wcp(np.ones((1, 2)), 2, None, 0, axes=True).axes is None
    assert on.wcp(np.ones((1, 2)), None, 2, 0).axes is None


def test_a_long_chain_is_found_constant_without_dense_factors():
    n = 20_000
    A = sp.eye_array(n - 1, n, format="lil") - sp.eye_array(n - 1, n, k=1)
    keep = np.arange(n - 1) != n // 2
    x_l, x_u = np.r_[0, -np.ones(n - 1)], np.r_[0, np.ones(n - 1)]
    result = gx.wcp.solve(sp.csr_array(A)[keep], 0, 0, x_l, x_u)
    assert np.array_equal(result.x_constant, np.arange(n) <= n // 2) and result.factorization_real < 10 * n
