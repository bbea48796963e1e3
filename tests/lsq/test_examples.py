"""The examples of the specifications."""

import itertools

import numpy as np
import pytest

from support.conditions import assert_blls_optimal, assert_sllsb_optimal
from support.problems import label

A = np.array([[1.0, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 1]])
b = np.array([0.0, 2, 1, 2])
METHODS = ["auto", "projected_gradient", "active_set", "interior"]
INTERIOR = [
    {"arc": arc, "puiseux": puiseux, "series_order": order, "indicator_type": indicator}
    for arc, puiseux, order, indicator in itertools.product((1, 2, 3, 4), (False, True), (1, 2, 5), (1, 2, 3))
]


def assert_its_own(result, method="interior", **_):
    assert method == "auto" or result.method == method


@pytest.mark.parametrize("method", METHODS)
def test_blls(on, method):
    result = on.blls(A, b, np.array([-1, -1e20, 0]), np.array([1e20, 1, 2]), method=method)
    assert result.status == 0
    assert_its_own(result, method)
    assert result.obj == pytest.approx(0.5)
    assert result.x == pytest.approx([0.5, 1, 1.5])
    assert list(result.x_stat) == [0, 1, 0]
    assert result.r == pytest.approx(A @ result.x - b)


@pytest.mark.parametrize("method", METHODS)
def test_blls_of_the_c_interface(on, method):
    n = 10
    A, b = np.vstack([np.eye(n), np.ones(n)]), np.arange(1.0, n + 2)
    x_l, x_u = np.r_[-1, np.full(n - 1, -np.inf)], np.r_[1, np.inf, np.full(n - 2, 2)]
    result = on.blls(A, b, x_l, x_u, method=method)
    assert_blls_optimal(result, A, b, x_l, x_u)
    assert_its_own(result, method)


@pytest.mark.parametrize("options", [{"method": method} for method in METHODS] + INTERIOR, ids=label)
def test_sllsb_on_one_simplex(on, options):
    result = on.sllsb(A, b, **options)
    assert_sllsb_optimal(result, A, b)
    assert_its_own(result, **options)
    assert result.obj == pytest.approx(7 / 3)
    assert result.x == pytest.approx([0, 1 / 3, 2 / 3])
    assert result.y == pytest.approx([-5 / 3])


@pytest.mark.parametrize("options", [{"method": method} for method in METHODS] + INTERIOR, ids=label)
def test_sllsb_with_cohorts(on, options):
    A, b, cohort = np.eye(6, 5) - np.eye(6, 5, -1), np.array([0.0, 2, 1, 2, 1, 2]), np.array([0, 1, -1, 0, 1])
    result = on.sllsb(A, b, cohort=cohort, **options)
    assert_sllsb_optimal(result, A, b, cohort)
    assert_its_own(result, **options)
    assert result.obj == pytest.approx(47 / 7)
    assert result.x == pytest.approx(np.array([0, 6, 3, 7, 1]) / 7)
    assert result.y == pytest.approx([3 / 7, 2 / 7])
