import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import galahad_xp as gx
from support.conditions import assert_blls_optimal, assert_found_by, dense, objective
from support.problems import SCHEMES, fit, in_scheme, label, mixed_bounds, peaks, scattered

METHODS = ["auto", "projected_gradient", "active_set", "interior"]
SEARCHES = [{"exact_arc_search": True}, {"advance": True}, {"advance": False}]
STEPS = ["none", "diagonal", "user", "direct"]


def in_form(on, form, A):
    if form in SCHEMES:
        return in_scheme(on, form, A, base=len(form) % 2)
    return {"array": np.asarray, "csr": sp.csr_array, "operator": on.operator}[form](A)


@pytest.mark.parametrize("form", ["array", "csr", "operator", *SCHEMES])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("search", SEARCHES, ids=label)
def test_every_search_step_and_form_agree(on, search, step, form):
    A, b = fit(sparse=True)
    A, bounds = dense(A), mixed_bounds(12)
    terms = {"sigma": 0.1, "w": np.linspace(0, 2, 30), "x_s": np.linspace(-1, 1, 12)}
    options = {
        "none": {"preconditioner": 0, "direct_subproblem_solve": False},
        "diagonal": {"preconditioner": 1, "direct_subproblem_solve": False},
        "user": {"preconditioner": 2, "M": np.linalg.inv(A.T @ A + np.eye(12))},
        "direct": {"direct_subproblem_solve": True},
    }[step]
    result = on.blls(in_form(on, form, A), b, *bounds, **terms, **search, **options)
    assert_blls_optimal(result, A, b, *bounds, tolerance=1e-6, **terms)
    assert result.x == pytest.approx(gx.blls.solve(A, b, *bounds, **terms).x, abs=1e-5)
    assert result.obj == pytest.approx(objective(A, b, result.x, **terms))
    assert result.method == "projected_gradient"
    assert (result.nfacts > 0) == (step == "direct" and form != "operator")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("o", "n", "sparse"), [(40, 15, False), (10, 70, False), (150, 70, False), (300, 120, True), (90, 130, True)]
)
def test_every_method_on_every_shape(on, method, o, n, sparse):
    A, b = fit(1, o, n, sparse)
    result = on.blls(A, b, *mixed_bounds(n), method=method)
    assert_blls_optimal(result, A, b, *mixed_bounds(n))
    assert_found_by(result, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "sparse"), [(6, False), (60, False), (110, True)])
def test_a_batch_equals_its_columns(on, method, n, sparse):
    A, _ = fit(2, 2 * n + 5, n, sparse)
    B = np.random.default_rng(0).standard_normal((2 * n + 5, 9)) * np.logspace(-4, 4, 9)
    B[:, 3] = 0
    result = on.blls(A, B, 0, 1, method=method)
    assert result.success and list(result.status) == [0] * 9
    assert_found_by(result, method)
    for j in range(9):
        alone = gx.blls.solve(A, B[:, j], 0, 1)
        assert result.x[:, j] == pytest.approx(alone.x, rel=1e-7, abs=1e-13)
        assert result.obj[j] == pytest.approx(alone.obj)
        assert result.r[:, j] == pytest.approx(alone.r, rel=1e-6, abs=1e-9)


def test_a_batch_is_not_a_loop(on):
    A, _ = fit()
    result = on.blls(A, np.random.default_rng(0).standard_normal((30, 500)), 0)
    assert result.success and result.nfacts < 20


def test_an_unfinished_column_does_not_spoil_the_others(on):
    A, b = peaks()
    result = on.blls(A, np.c_[b, -A[:, 0]], 0, maxit=1)
    assert list(result.status) == [gx.Status.ITERATION_LIMIT, 0] and not result.success
    assert "1 of 2" in result.message and not result.x[:, 1].any()


@pytest.mark.parametrize("sparse", [False, True])
def test_single_precision_comes_back_single_and_within_bounds(on, sparse):
    A, b = (array.astype(np.float32) for array in fit(sparse=sparse))
    result = on.blls(A, b, -0.1, 0.1)
    assert result.x.dtype == result.z.dtype == result.r.dtype == np.float32
    assert np.abs(result.x.astype(float)).max() <= 0.1
    assert result.x == pytest.approx(gx.blls.solve(dense(A), b, -0.1, 0.1).x, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_nearly_equal_bounds(on, method):
    A, b = fit()
    x_l = np.linspace(1, 2, 12)
    x_u = np.where(np.arange(12) % 2, np.nextafter(x_l, 9), x_l + 1e-11)
    assert_blls_optimal(on.blls(A, b, x_l, x_u, method=method), A, b, x_l, x_u)


@pytest.mark.parametrize("start", ["x0", "x_stat"])
@pytest.mark.parametrize("method", ["active_set", "projected_gradient"])
def test_a_warm_start_saves_iterations(on, method, start):
    A, b = peaks()
    cold = on.blls(A, b, 0, method=method)
    warm = on.blls(A, b, 0, method=method, **{start: cold.x if start == "x0" else cold.x_stat})
    assert_blls_optimal(warm, A, b, 0)
    assert_found_by(cold, method)
    assert warm.iter <= 2 < cold.iter


def test_the_exact_search_finds_a_minimizer_on_the_arc(on):
    A, b = fit(3)
    result = on.blls(A, b, 0, 0.7, exact_arc_search=True, preconditioner=0, change_max=0, maxit=1)
    t = (result.x / (A.T @ b))[result.x_stat == 0][0]
    before, at, after = (objective(A, b, np.clip(t * share * A.T @ b, 0, 0.7)) for share in (1 - 1e-4, 1, 1 + 1e-4))
    assert np.sum(result.x_stat == 1) >= 2  # it passed several breakpoints
    assert result.obj == pytest.approx(at) and before > at < after


def test_an_ill_conditioned_problem_is_handed_over(on, portable):
    A, b = peaks(o=300, n=200)
    result = on.blls(A, b, 0)
    assert_blls_optimal(result, A, b, 0)
    assert result.method.endswith("exchange")
    assert not on.blls(A, b, 0, direct_subproblem_solve=False, maxit=20).success


def test_a_full_row_does_not_fill_in_the_factors(on):
    n = 800
    A = sp.vstack([sp.eye_array(n), np.ones((1, n))], format="csr")
    result = on.blls(
        A,
        np.r_[np.random.default_rng(0).standard_normal(n), n / 4],
        0,
        2,
        method="active_set",
        symmetric_linear_solver="superlu",
    )
    assert result.success and 0 < result.factorization_real <= 6 * n


def test_the_cg_path_needs_little_memory():
    rng, n = np.random.default_rng(0), 20_000
    A, b = scattered(rng, 2 * n, n), rng.standard_normal(2 * n)
    tracemalloc.start()
    result = gx.blls.solve(A, b, -0.5, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.nfacts == 0
    assert peak <= 2 * (A.data.nbytes + A.indices.nbytes) + 36 * 8 * n


def test_a_scipy_operator_and_a_callable_preconditioner():
    A, b = fit(o=200, n=100, sparse=True)
    result = gx.blls.solve(aslinearoperator(A), b, 0, M=lambda v: v / (A * A).sum(axis=0))
    assert_blls_optimal(result, A, b, 0)


def test_an_operator_that_fails_ends_with_its_status(on, portable):
    A, b = peaks(o=60, n=30)
    operator, calls = on.operator(A), itertools.count()
    matvec = operator.matvec
    operator.matvec = lambda v: matvec(v) * (1.0 if next(calls) < 60 else float("nan"))
    result = on.blls(operator, b, 0)
    assert result.status == gx.Status.EVALUATION_FAILED and next(calls) < 150
    assert (result.x >= 0).all() and objective(A, b, result.x) < b @ b / 2


def test_a_large_value_on_a_zero_column_does_not_hide_the_residual(on):
    result = on.blls(np.array([[1e6, 0.0]]), np.array([1e-6]), np.array([0, 1e9]))
    assert result.success and result.x[0] == pytest.approx(1e-12, rel=1e-14, abs=0)
