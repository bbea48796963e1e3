"""Each of CLLS's methods, judged by the optimality conditions on the caller's data."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

import galahad_xp as gx
from galahad_xp.backends.detect import HOST
from galahad_xp.clls import route

INF = np.inf


def problem(seed, o=14, n=6, m=9):
    """With two equalities, rows of one and two sides, and bounds of every kind."""
    rng = np.random.default_rng(seed)
    C, inside = rng.standard_normal((m, n)), rng.uniform(0.2, 0.8, n)
    c_l, c_u = C @ inside - rng.choice([0.3, INF], m), C @ inside + rng.choice([0.3, 1, INF], m)
    c_l[:2] = c_u[:2] = C[:2] @ inside
    x_l, x_u = rng.choice([0, -INF], n), rng.choice([1, INF], n)
    x_l[0] = x_u[0] = inside[0]
    return rng.standard_normal((o, n)), 5 * rng.standard_normal(o), C, c_l, c_u, x_l, x_u


def assert_optimal(result, A, b, C, c_l, c_u, x_l=-INF, x_u=INF, w=1.0, sigma=0.0, at=...):
    x, y, z = result.x[at], result.y[at], result.z[at]
    g = A.T @ (w * (A @ x - b)) + sigma * x
    assert result.c[at] == pytest.approx(C @ x, abs=1e-12)
    assert result.g[at] == pytest.approx(g, abs=1e-9)
    assert g == pytest.approx(C.T @ y + z, abs=1e-8)
    assert (x >= x_l).all() and (x <= x_u).all()
    for value, dual, stat, lower, upper in (C @ x, y, result.c_stat[at], c_l, c_u), (x, z, result.x_stat[at], x_l, x_u):
        assert (value >= lower - 1e-10).all() and (value <= upper + 1e-10).all()
        assert (np.where(stat < 0, value - lower, np.where(stat > 0, upper - value, 0)) < 1e-10).all()
        assert (np.where(dual == 0, 0, stat + np.sign(dual)) == 0).all()


@pytest.fixture
def only(monkeypatch):
    """Leaves a single method on the route."""
    return lambda name: monkeypatch.setattr(route, "ROUTE", [route.Stage(name, lambda shape: True, ("auto",))])


@pytest.mark.parametrize("method", ["dual", "multipliers", "interior"])
@pytest.mark.parametrize("form", ["dense", "sparse", "wide", "gram"])
def test_a_method_solves_alone(on, only, method, form):
    only(method)
    A, b, C, *bounds = problem(1, o=2 if form == "wide" else 14)
    stored = sp.csr_array if form == "sparse" else np.asarray
    if form == "gram":
        result = on.fetch(on.call(gx.clls.solve_gram, A.T @ A, A.T @ b, C, *bounds))
    else:
        result = on.clls(stored(A), b, stored(C), *bounds)
    assert (result.status, result.method) == (0, method)
    assert_optimal(result, A, b, C, *bounds)


@pytest.mark.parametrize("method", ["dual", "multipliers", "interior"])
@pytest.mark.parametrize("kind", ["weights", "stack"])
def test_each_problem_of_a_batch_has_its_own_data(on, only, method, kind):
    only(method)
    rng, (A, _, C, c_l, c_u, x_l, x_u) = np.random.default_rng(0), problem(2)
    As = rng.standard_normal((3, *A.shape)) if kind == "stack" else np.array([A] * 3)
    B, w, sigma = 5 * rng.standard_normal((3, 14)), rng.random((3, 14)), np.array([0, 0.5, 2])
    lower = np.array([c_l, c_l - (c_l < c_u), np.where(c_l < c_u, -INF, c_l)])
    result = on.clls(As if kind == "stack" else A, B, C, lower, c_u, x_l, x_u, w=w, sigma=sigma, axis=-1)
    assert (result.success, result.method) == (True, method)
    for i in range(3):
        assert_optimal(result, As[i], B[i], C, lower[i], c_u, x_l, x_u, w[i], sigma[i], at=i)


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
def test_few_rows_among_many_bounds_go_by_pivoting(on, stored):
    rng, n = np.random.default_rng(0), 210
    A, C = np.eye(n) + 0.3 * np.eye(n, k=1), rng.random((3, n))
    b, totals = rng.standard_normal(n), C @ rng.random(n)
    result = on.clls(stored(A), b, stored(C), totals - [0, 1, 1], totals, 0.0, 1.0)
    assert (result.status, result.method) == (0, "pivoting")
    assert_optimal(result, A, b, C, totals - [0, 1, 1], totals, 0, 1)


def test_a_long_sequence_ends_on_the_exact_face_and_a_guess_finds_it_at_once():
    n = 3000
    b = np.linspace(0, 1, n) + 0.2 * np.random.default_rng(0).standard_normal(n)
    arguments = sp.eye_array(n), b, sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n), 0
    result, expected = gx.clls.solve(*arguments), isotonic_regression(b).x
    assert (result.status, result.method) == (0, "interior")
    assert result.x == pytest.approx(expected, abs=1e-12)
    assert np.array_equal(result.c_stat == -1, np.diff(expected) == 0)
    again = gx.clls.solve(*arguments, x0=result.x)
    assert (again.status, again.method, again.nfacts) == (0, "pivoting", 1)


@pytest.mark.parametrize(("b", "offset"), [([0, 0, 0], 0), ([1, 3, 2], 1e11)], ids=["zeros", "an offset"])
def test_the_interior_method_needs_no_scale_from_the_answer(b, offset):
    result = gx.clls.solve(np.eye(3), np.add(b, offset), np.diff(np.eye(3), axis=0), 0, method="interior")
    assert result.success and result.iter < 40
    assert result.x - offset == pytest.approx(isotonic_regression(b).x, abs=1e-4)


def test_a_row_whose_variables_are_all_held_keeps_its_multiplier():
    rng, n = np.random.default_rng(0), 40
    C, x = (rng.random((120, n)) < 0.05) * rng.standard_normal((120, n)), rng.choice([0.1, 0.1, 0.7], n)
    b = x - C.T @ rng.random(120) - (x == 0.1)
    result = gx.clls.solve(sp.eye_array(n), b, sp.csr_array(C), C @ x, x_l=0.1, method="interior")
    assert result.success and abs(result.y).max() < 1e4
    assert result.x == pytest.approx(x)


def test_a_wide_library_goes_by_multipliers():
    rng = np.random.default_rng(0)
    A, C = rng.random((12, 160)), np.r_[np.ones((1, 160)), rng.random((2, 160))]
    b, c_l, c_u = rng.random(12), np.array([1, 0.6, -INF]), np.array([1, INF, 0.4])
    result = gx.clls.solve(A, b, C, c_l, c_u, 0)
    assert (result.status, result.method) == (0, "multipliers")
    assert_optimal(result, A, b, C, c_l, c_u, 0)


def test_a_polynomial_that_no_gram_matrix_resolves():
    t, powers = np.linspace(0, 1, 60)[:, None], np.arange(11)
    A, C, b = t**powers, powers * t ** np.maximum(powers - 1, 0), np.tanh(10 * t[:, 0] - 5)
    Q, R = np.linalg.qr(A)
    result, expected = gx.clls.solve(A, b, C, 0), gx.clls.solve(Q, b, C @ np.linalg.inv(R), 0)
    assert result.success and expected.success
    assert A @ result.x == pytest.approx(Q @ expected.x, abs=1e-6)


@pytest.mark.parametrize("method", ["active_set", "interior"])
def test_rows_may_be_repeated_empty_and_in_any_units(method):
    A, b, C, c_l, c_u, *box = problem(3)
    scale = 10 ** np.random.default_rng(0).uniform(-9, 9, 19)
    rows, lower, upper = np.r_[C, C, 0 * C[:1]], np.r_[c_l, c_l, 0], np.r_[c_u, c_u, 1]
    result = gx.clls.solve(A, b, rows * scale[:, None], lower * scale, upper * scale, *box, method=method)
    assert (result.status, result.method) == (0, "interior" if method == "interior" else "dual")
    assert result.x == pytest.approx(gx.clls.solve(A, b, C, c_l, c_u, *box).x, abs=1e-9)


def test_bounds_and_sums_in_disguise_take_the_path_of_sllsb(on):
    A, b, *_ = problem(4)
    C = np.r_[[[0, 0, -2, -2, -2, 0.0]], 3 * np.eye(6)[[0, 0, 1, 3]], -np.eye(6)[[1]], np.zeros((1, 6)), A[:1]]
    c_l, c_u = np.array([-2, 3, 6, -INF, 0.9, -INF, -1, -INF]), np.array([-2, INF, 9, 0.3, 0.9, 0, 1, INF])
    result = on.clls(A, b, C, c_l, c_u, 0.0)
    assert result.success and not {"dual", "multipliers"} & {*result.method.split("+")}
    assert_optimal(result, A, b, C, c_l, c_u, 0)
    assert result.x == pytest.approx(on.clls(A, b, np.r_[C, A[:1]], np.r_[c_l, -99], np.r_[c_u, 99], 0.0).x)


def test_a_few_stragglers_are_refined_within_the_step(on):
    """With its weights, one problem has a singular Hessian."""
    A, b, C, *bounds = problem(6)
    B, w = b[:, None] + np.random.default_rng(0).standard_normal((14, 20)), np.ones((14, 20))
    w[2:, 7] = 0
    result = on.clls(A, B, C, *bounds, w=w)
    assert (result.success, result.method, result.iter) == (True, "dual", 1)
    for i in 7, 8:
        assert_optimal(result, A, B[:, i], C, *bounds, w=w[:, i], at=np.s_[:, i])


def test_chunks_keep_each_answer_and_each_proof_in_its_place(monkeypatch):
    monkeypatch.setattr(type(HOST), "machine", HOST.machine._replace(workspace=600))
    A, _, C, c_l, c_u, *_ = problem(5)
    B, upper = np.random.default_rng(0).standard_normal((14, 2, 3)), np.full((10, 2, 3), INF)
    upper[:9], upper[9, 1, 1] = c_u[:, None, None], c_l[0] - 1
    result = gx.clls.solve(A, B, np.r_[C, C[:1]], np.r_[c_l, -INF], upper)
    assert result.status.tolist() == [[0, 0, 0], [0, -5, 0]] and list(result.conflict) == [(1, 1)]
    assert np.array_equal(result.certificate.y.any(axis=0), result.status == -5)
    assert result.x[:, 1, 2] == pytest.approx(gx.clls.solve(A, B[:, 1, 2], C, c_l, c_u).x)
