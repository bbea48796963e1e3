"""Heavy rows, objectives without a least value, and the least of many minimizers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import galahad_xp as gx
from support.problems import fit, scattered

forms = pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
METHODS = ["auto", "projected_gradient", "active_set", "interior"]


def in_form(on, form, A):
    return {"dense": np.asarray, "sparse": sp.csr_array, "operator": on.operator}[form](A)


def shares(count=()):
    rng = np.random.default_rng(0)
    A = rng.random((40, 12))
    return A, A @ rng.dirichlet(np.full(12, 0.3), count).T + 0.01 * rng.standard_normal((40, *count))


@forms
@pytest.mark.parametrize("weight", [1e6, 1e9, 1e12])
def test_a_heavy_row_of_ones_gives_the_simplex(on, form, weight):
    # An operator takes thousands of products, which only NumPy does quickly.
    A, b = shares() if form != "operator" or on.name == "numpy" else (np.eye(2), np.array([0.9, 0.6]))
    exact = gx.sllsb.solve(A, b)
    result = on.blls(in_form(on, form, np.r_[np.full((1, A.shape[1]), weight), A]), np.r_[weight, b], 0)
    assert result.success and result.x == pytest.approx(exact.x, abs=1e-7)
    assert result.z == pytest.approx(exact.z, abs=1e-6)


@pytest.mark.parametrize("n", range(2, 10))
def test_the_length_of_an_operators_heavy_row_is_not_left_to_luck(n):
    rng = np.random.default_rng(0)
    A, b = rng.random((16, n)), rng.random(16)
    result = gx.blls.solve(aslinearoperator(np.r_[np.full((1, n), 1e6), A]), np.r_[1e6, b], 0, maxit=200)
    assert result.success and result.x == pytest.approx(gx.sllsb.solve(A, b).x, abs=1e-7)


def test_the_weight_may_be_in_w_and_differ_between_problems(on):
    A, B = shares((3,))
    w = np.r_[[[1e24, 1e14, 0]], np.ones((40, 3))]
    result = on.blls(np.r_[np.ones((1, 12)), A], np.r_[np.ones((1, 3)), B], 0, w=w)
    assert result.success and result.x[:, :2] == pytest.approx(gx.sllsb.solve(A, B[:, :2]).x, abs=1e-7)
    assert result.x[:, 2] == pytest.approx(gx.blls.solve(A, B[:, 2], 0).x, abs=1e-9)


def test_heavy_rows_of_two_weights(on):
    (A, b), cohort = shares(), np.arange(12) % 2
    rows = np.c_[[1e7, 1e14]] * (cohort == np.c_[[0, 1]])
    result = on.blls(np.r_[A, rows], np.r_[b, 0.3e7, 0.7e14], 0)
    assert result.success
    assert result.x == pytest.approx(gx.sllsb.solve(A, b, cohort=cohort, total=[0.3, 0.7]).x, abs=1e-7)


def test_heavy_rows_that_conflict_still_leave_the_rest_to_the_light_ones(on):
    A, b = shares()
    result = on.blls(np.r_[A, np.full((2, 12), 1e9)], np.r_[b, 0.5e9, 1.5e9], 0)
    assert result.success and result.x == pytest.approx(gx.sllsb.solve(A, b).x, abs=1e-5)


def test_a_heavy_row_on_a_large_sparse_matrix():
    rng, n = np.random.default_rng(0), 2000
    A = scattered(rng, n + 100, n, 3)
    b = A @ rng.dirichlet(np.full(n, 0.3)) + 1e-3 * rng.standard_normal(n + 100)
    result = gx.blls.solve(sp.vstack([np.full((1, n), 1e10), A]), np.r_[1e10, b], 0)
    assert result.success and result.x == pytest.approx(gx.sllsb.solve(A, b).x, abs=1e-9)


def test_an_ordinary_solve_may_not_overlook_the_light_rows(monkeypatch):
    monkeypatch.setattr("galahad_xp.lsq.passes.heavy._PASSES", 1)
    A, b = shares()
    monkeypatch.setattr("galahad_xp.lsq.passes.heavy._MODERATE", 0.1)
    result = gx.blls.solve(np.r_[np.full((1, 12), 1e12), A], np.r_[1e12, b], 0, method="active_set")
    assert "orthogonal" in result.method and result.success and result.x == pytest.approx(gx.sllsb.solve(A, b).x)


@pytest.mark.parametrize("method", METHODS)
def test_an_objective_that_falls_for_ever(on, method):
    A, b = fit(o=5, n=9)
    A[:, 8] = -A[:, 7]
    linear = np.c_[np.r_[np.zeros(7), -1, 0.5], np.r_[np.zeros(7), -1, 1.5]]
    result = on.blls(A, np.c_[b, b], 0, linear=linear, method=method)
    assert list(result.status) == [-7, 0] and not result.success and "1 of 2" in result.message
    gram = on.fetch(on.call(gx.blls.solve_gram, A.T @ A, (A.T @ b)[:, None] - linear, 0, method=method))
    assert list(gram.status) == [-7, 0] and gram.obj[1] + b @ b / 2 == pytest.approx(result.obj[1])


def test_a_far_minimizer_is_not_a_ray(on):
    A = np.array([[1.0, -1], [0, 1e-5]])
    result = on.blls(A, np.zeros(2), 0, linear=-1.0)
    assert result.success and result.x == pytest.approx([2e10, 2e10], rel=1e-4)


def test_a_free_variable_beside_a_simplex_can_run_away(on):
    result = on.sllsb(np.array([[1.0, 2, 0]]), np.ones(1), cohort=np.array([0, 0, -1]), linear=np.array([0, 0, 1.0]))
    assert result.status == gx.Status.UNBOUNDED


@forms
def test_the_least_norm_without_bounds_is_the_pseudoinverse(on, form):
    o, n = (8, 12) if form != "operator" or on.name == "numpy" else (3, 5)
    (A, b), x_s = fit(o=o, n=n), np.linspace(-1, 1, n)
    A[-1] = A[-2]
    result = on.blls(in_form(on, form, A), b, least_norm=True, x_s=x_s)
    assert result.success and result.x == pytest.approx(x_s + np.linalg.lstsq(A, b - A @ x_s)[0], abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_twin_columns_share_their_weight(on, method):
    A, B = shares((3,))
    once, twice = gx.sllsb.solve(A, B), on.sllsb(np.c_[A, A], B, least_norm=True, method=method)
    assert twice.success and twice.x == pytest.approx(np.r_[once.x, once.x] / 2, abs=1e-7)
    assert twice.obj == pytest.approx(once.obj, rel=1e-10)


def test_the_least_norm_keeps_the_linear_term_least(on):
    result = on.sllsb(np.zeros((1, 4)), np.ones(1), linear=np.array([1, 1, 1 + 1e-6, 2]), least_norm=True)
    assert result.success and result.x == pytest.approx([0.5, 0.5, 0, 0], abs=1e-6)


@pytest.mark.parametrize("scale", [1.0, 1e5, 1e10])
def test_a_ray_does_not_depend_on_the_units(on, scale):
    A, b = fit(o=12, n=5)
    result = on.blls(scale * np.c_[A, -A[:, 0]], scale * b, 0, linear=-1.0)
    assert result.status == gx.Status.UNBOUNDED and result.ray == pytest.approx([1, 0, 0, 0, 0, 1], abs=1e-9)
    assert result.x / result.x.max() == pytest.approx(result.ray, abs=1e-6)


@pytest.mark.parametrize("far", [1e7, 1e12])
def test_a_far_bound_stops_a_fall(on, far):
    result = on.blls(
        np.array([[3.0, -1, 1]]), np.ones(1), 0, np.array([np.inf, far, far]), linear=np.array([-1.0, -2, 2])
    )
    assert result.success and result.ray is None and result.x == pytest.approx([far / 3 + 4 / 9, far, 0], rel=1e-12)


def test_heavy_rows_that_are_alike():
    rng = np.random.default_rng(0)
    A, L = 1e6 + rng.standard_normal((3, 10)), np.diff(np.eye(10), 2, axis=0)
    b = A @ rng.random(10) + 0.1 * rng.standard_normal(3)
    least = scipy.optimize.nnls(np.r_[A, 0.1 * L], np.r_[b, np.zeros(8)])[1] ** 2 / 2
    for method in ("auto", "active_set"):
        result = gx.blls.solve(A, b, 0, sigma=0.01, L=L, method=method)
        assert result.success and result.obj == pytest.approx(least, rel=1e-4)


def test_the_least_norm_leaves_a_single_minimizer_alone(on):
    A, b = shares()
    result = on.blls(np.r_[np.full((1, 12), 1e12), A], np.r_[1e12, b], 0, least_norm=True)
    assert result.success and result.x == pytest.approx(gx.sllsb.solve(A, b).x, abs=1e-7)


def test_the_least_norm_of_a_wide_fit_takes_few_iterations():
    rng = np.random.default_rng(0)
    C = np.vstack([np.eye(8)[rng.integers(8, size=1500)].T, np.ones(1500), 600 * rng.lognormal(0, 0.7, 1500)])
    totals = C @ rng.uniform(0.7, 1.4, 1500)
    result = gx.blls.solve(C, totals, 0.4, 2.5, x_s=1.0, least_norm=True)
    assert result.success and result.iter < 150
    assert result.x == pytest.approx(1 + np.linalg.lstsq(C, totals - C.sum(axis=1))[0], abs=1e-8)
