"""Rows of any size, large bounds and offsets, and data that were rounded."""

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from support.conditions import assert_centred, assert_certificate, assert_interior

inf = np.inf
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


@forms
@pytest.mark.parametrize("seed", range(6))
def test_dose_limits_far_from_every_beam_change_nothing(form, seed):
    rng = np.random.default_rng(seed)
    A = np.exp(-(((np.linspace(-4, 5, 150)[:, None] - np.linspace(0, 1, 5)) / rng.uniform(0.15, 0.4)) ** 2))
    result, near = gx.wcp.solve(form(A), c_u=1, x_l=0), gx.wcp.solve(A[A.max(axis=1) > 1e-10], c_u=1, x_l=0)
    assert result.has_centre and result.feasible and result.x == pytest.approx(near.x, rel=1e-6)


@pytest.mark.parametrize("size", [1e-250, 1e250])
def test_a_row_of_any_size_binds(on, size):
    result = on.wcp(np.array([[size, -size], [1, 1]]), None, np.array([0, 4]), 0, infinity=inf)
    assert result.x == pytest.approx(gx.wcp.solve([[1, -1], [1, 1]], None, [0, 4], 0).x)


@forms
@pytest.mark.parametrize("big", [1e9, 1e15, 1e18])
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("equal", [False, True])
def test_big_bounds_hide_no_conflict(form, big, symmetric, equal):
    A = np.array([[0.7, -1.3, 0.4]] * 2)
    p = {"c_l": [1 if equal else -inf, 1.001], "c_u": [1, inf], "x_l": -big * symmetric, "x_u": big}
    assert_certificate(gx.wcp.solve(form(A), **p), A, **p)


START = 1.7e12
endings = pytest.mark.parametrize(("spare", "status", "flat"), [(1, 0, 0), (0, 0, 21), (-1, -5, 0)])
GAPS = np.eye(19, 20, 1) - np.eye(19, 20)


def assert_timetable(result, spare, status, flat):
    assert (result.status, result.x_implicit + result.c_implicit) == (status, flat)
    assert status or np.diff(result.x) == pytest.approx(60 + spare / 21, abs=1e-3)


@endings
def test_a_timetable_in_epoch_milliseconds(on, spare, status, flat):
    assert_timetable(on.wcp(GAPS, 60, None, START, START + 60 * 19 + spare), spare, status, flat)


@pytest.mark.parametrize("spare", [3, 10, 100])
def test_its_centre_is_as_sharp_as_the_offset_allows(spare):
    c_l, c_u = np.repeat([60, START], [19, 20]), np.repeat([inf, START + 60 * 19 + spare], [19, 20])
    A = np.r_[GAPS, np.eye(20)]
    near = gx.wcp.solve(A, c_l - A @ np.full(20, START), c_u - A @ np.full(20, START))
    assert gx.wcp.solve(A, c_l, c_u).x - START == pytest.approx(near.x, abs=1e-3)


@endings
def test_the_same_with_its_bounds_as_rows(spare, status, flat):
    """It takes some 200 steps, so it runs on NumPy alone."""
    c_l, c_u = np.repeat([60, START], [19, 20]), np.repeat([inf, START + 60 * 19 + spare], [19, 20])
    assert_timetable(gx.wcp.solve(np.r_[GAPS, np.eye(20)], c_l, c_u), spare, status, flat)


def test_shares_in_single_precision_sum_to_one(on):
    least = np.array([0.1, 0.3, 0.6], np.float32)
    result = on.wcp(np.ones((1, 3), np.float32), 1, 1, least, np.ones(3, np.float32))
    assert result.success and np.array_equal(result.x, least)


def test_shares_printed_with_thirteen_digits_sum_to_one(on):
    result = on.wcp(np.ones((1, 3)), 1, 1, 0.3333333333334)
    assert result.success and result.x_implicit == 3


@forms
@pytest.mark.parametrize("seed", [0, 4, 5])
def test_rows_that_sum_to_zero_in_eight_decimals(form, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((10, 4))
    A, c_u = np.round(A - A.mean(axis=1, keepdims=True), 8), rng.uniform(0.5, 1, 10)
    assert_interior(gx.wcp.solve(form(A), c_u=c_u), A, c_u=c_u)


@pytest.mark.parametrize("x_l", [None, np.array([-5, -5, -inf])])
def test_a_column_of_noise_does_not_send_the_point_far_out(on, x_l):
    result = on.wcp(np.array([[1, 1, np.cos(np.pi / 2)], [1, -1, 0]]), None, np.array([-1.0, 2]), x_l)
    assert result.success and abs(result.x).max() < 100


@forms
@pytest.mark.parametrize("seed", range(4))
def test_noise_in_the_zeros_of_a_network_blocks_no_reaction(form, seed):
    rng = np.random.default_rng(seed)
    S = rng.choice([-1, 1, 2], (30, 50)) * (rng.random((30, 50)) < 0.07)
    noisy = S + (S == 0) * (rng.random(S.shape) < 0.05) * S.any(axis=1, keepdims=True) * 1e-17
    p = {"c_l": 0, "c_u": 0, "x_l": np.where(rng.random(50) < 0.5, -1000, 0), "x_u": 1000}
    result, clean = gx.wcp.solve(form(noisy), **p), gx.wcp.solve(S, **p)
    assert_centred(clean, S, **p)
    assert np.array_equal(result.x_stat, clean.x_stat) and np.array_equal(result.x_constant, clean.x_constant)
    assert result.x == pytest.approx(clean.x, abs=1e-4)


def test_a_centre_that_cannot_be_written_down_gets_a_status_and_a_point_inside():
    result = gx.wcp.solve([[1, -1]], 1, 1.001, 0, 1e18)
    assert result.status in (-16, -17) and 1 < result.c[0] < 1.001 and not result.has_centre


@pytest.mark.parametrize("options", [{"factor": 1}, {"max_col": 99}, {"factor": 1, "x_l": -1e15, "x_u": 1e15}], ids=str)
def test_the_schur_complement_gives_way_where_variables_are_as_good_as_free(options):
    A = np.random.default_rng(0).standard_normal((30, 5))
    c = A @ np.full(5, 1e6)
    result = gx.wcp.solve(A, c - 1, c + 1, **options)
    assert result.success and result.x == pytest.approx(np.full(5, 1e6), abs=1e-5)


@pytest.mark.parametrize(
    ("p", "x"),
    [
        ({"A": np.array([[0.0, 0], [1, 1]]), "c_u": np.array([0.3 - 0.1 - 0.2, 3])}, [1, 1]),
        ({"A": np.array([[0.0, 0], [1, 1]]), "c_l": np.array([1e-17, 2]), "c_u": np.array([1e-17, 2])}, [1, 1]),
        ({"A": np.float32([[0, 0], [1, 1]]), "c_u": np.float32([-3e-8, 3])}, [1, 1]),
        ({"A": np.array([[2.0, 3]]), "c_u": 1 - 0.9 - 0.1}, [0, 0]),
    ],
    ids=["empty row", "empty equality", "single", "spent budget"],
)
def test_a_bound_that_stands_for_zero_empties_no_set(on, p, x):
    result = on.wcp(**p, x_l=0)
    assert result.success and result.x == pytest.approx(x, abs=1e-6) and "taken as zero" in result.message


@pytest.mark.parametrize(
    "p", [{"c_u": -1e-9, "x_l": 0, "x_u": 1}, {"c_u": -1e-30, "x_l": 0}, {"c_l": 6e-18, "x_u": 1e-18}], ids=str
)
def test_a_small_bound_is_believed_where_rounding_does_not_explain_it(p):
    assert_certificate(gx.wcp.solve([[2, 3]], **p), np.array([[2, 3]]), **p)


def test_noise_is_not_named_in_the_place_of_a_real_conflict():
    result = gx.wcp.solve([[0, 0], [1, 1]], c_u=[-1e-17, -1], x_l=0)
    assert set(result.conflict) == {(1, "upper", -1), (0, "lower", 0), (1, "lower", 0)}


def test_bounds_that_cross_by_rounding_are_equal(on):
    result = on.wcp(np.ones((1, 3)), 0.1 + 0.2, 0.3, 0, np.array([1, 1, -1e-17]))
    assert result.x == pytest.approx([0.15, 0.15, 0]) and list(result.c_stat) == [3] and result.x_stat[2] == 3
    assert on.wcp(np.ones((1, 3)), 0.3 + 1e-11, 0.3).status == gx.Status.INCONSISTENT_BOUNDS


@pytest.mark.parametrize("seed", range(4))
def test_an_equality_as_two_rows_in_single_precision_pins_a_corner(seed):
    rng = np.random.default_rng(seed)
    a, corner = rng.uniform(0.5, 2, 4), rng.uniform(0.2, 0.8, 4)
    A = np.array([a, -3.7 * a])
    result = gx.wcp.solve(np.float32(A), c_u=np.float32(A @ corner), x_l=np.float32(corner))
    assert result.success and result.x_constant.all() and result.x == pytest.approx(corner)
