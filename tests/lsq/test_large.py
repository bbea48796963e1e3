"""What large fits ask for: an early stop, a limit on products, and L as an operator."""

import tracemalloc
import types

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.detect import HOST
from support.conditions import assert_blls_optimal
from support.problems import fit

N = 400
BLUR = sp.diags_array(list(np.exp(-(np.arange(-6, 7) ** 2) / 8) / 5), offsets=range(-6, 7), shape=(N, N), format="csr")
B = BLUR @ (np.sin(np.arange(N) / 15) > 0.3) / 2 + 0.01 * np.random.default_rng(0).standard_normal(N)
STEP = sp.csr_array(sp.eye_array(N - 1, N) - sp.eye_array(N - 1, N, k=1))
REGIONS = {"blls": {"x_l": 0}, "sllsb": {"cohort": np.arange(N) // 4}}


def counted(on, A):
    calls, plain = [], on.operator(A)
    products = {
        name: lambda v, name=name: calls.append(name) or getattr(plain, name)(v) for name in ("matvec", "rmatvec")
    }
    return types.SimpleNamespace(shape=A.shape, **products), calls


def slope(solver, x):
    g = BLUR.T @ (BLUR @ x - B)
    if solver == "sllsb":
        g = (g.reshape(-1, 4) - g.reshape(-1, 4).mean(axis=1, where=x.reshape(-1, 4) > 0, keepdims=True)).ravel()
    return np.where(x > 0, g, np.minimum(g, 0))


@pytest.mark.parametrize("solver", REGIONS)
@pytest.mark.parametrize("x0", [None, 30.0])
def test_rtol_is_a_share_of_the_gradient_nearest_zero_wherever_the_start(on, solver, x0):
    first, work = slope(solver, np.full(N, 0.25 * (solver == "sllsb"))), []
    for rtol in (1e-2, 1e-4):
        operator, calls = counted(on, BLUR)
        result = getattr(on, solver)(operator, B, rtol=rtol, x0=x0, **REGIONS[solver])
        assert result.success and result.method.startswith("quasi_newton")
        for order in (2, np.inf):
            assert np.linalg.norm(slope(solver, result.x), order) <= 1.001 * rtol * np.linalg.norm(first, order)
        work.append(len(calls))
    assert work[0] < work[1]


def test_rtol_only_loosens(on):
    A, b = fit()
    assert on.blls(A, b, 0, rtol=1e-30).x == pytest.approx(on.blls(A, b, 0).x)
    result = on.blls(on.operator(BLUR), 0 * B, x0=np.ones(N), rtol=1e-3)
    assert result.success and not result.x.any()


@pytest.mark.parametrize("solver", REGIONS)
@pytest.mark.parametrize("method", ["auto", "projected_gradient"])
def test_max_products_is_never_exceeded_and_more_of_them_fit_better(on, solver, method):
    objectives = []
    for most in (57, 90, 170):
        operator, calls = counted(on, BLUR)
        result = getattr(on, solver)(operator, B, max_products=most, method=method, **REGIONS[solver])
        assert result.status == gx.Status.ITERATION_LIMIT and "max_products" in result.message
        assert most - 16 <= len(calls) <= most and result.x.min() >= 0
        assert result.r == pytest.approx(BLUR @ result.x - B)
        objectives.append(result.obj)
    assert objectives[0] > objectives[1] > objectives[2]


def test_no_limit_on_products_gives_a_false_success():
    expected, statuses = gx.blls.solve(BLUR, B, 0, sigma=1.0).obj, set()
    for most in range(46, 130):
        operator, calls = counted(types.SimpleNamespace(operator=sp.linalg.aslinearoperator), BLUR)
        result = gx.blls.solve(operator, B, 0, sigma=1.0, max_products=most)
        assert len(calls) <= most and result.obj == pytest.approx(expected, rel=1e-7 if result.success else 1e-2)
        statuses.add(result.status)
    assert statuses == {gx.Status.SUCCESS, gx.Status.ITERATION_LIMIT}


def test_max_products_holds_for_a_matrix_and_for_each_problem_of_a_batch(on):
    one, many = (on.blls(BLUR, b, 0, max_products=80) for b in (B, np.c_[B, B, B]))
    assert not one.nfacts and one.status == gx.Status.ITERATION_LIMIT and many.obj == pytest.approx([one.obj] * 3)


@pytest.mark.parametrize("solver", REGIONS)
@pytest.mark.parametrize("form", ["operator", "matrix"])
def test_l_may_be_an_operator(on, solver, form):
    terms = {"sigma": 0.5, "x_s": np.linspace(0, 1, N), "w": np.linspace(1, 2, N)} | REGIONS[solver]
    result = getattr(on, solver)(on.operator(BLUR) if form == "operator" else BLUR, B, L=on.operator(STEP), **terms)
    expected = getattr(gx, solver).solve(BLUR, B, L=STEP, **terms)
    assert result.success and not result.nfacts
    assert result.x == pytest.approx(expected.x, abs=1e-7) and result.obj == pytest.approx(expected.obj)


@pytest.mark.parametrize(
    ("solve", "A", "keywords", "words"),
    [
        (gx.blls.solve, BLUR, {"max_products": 20}, "at least 46"),
        (gx.blls.solve, BLUR, {"max_products": 99, "method": "active_set"}, "with max_products"),
        (gx.blls.solve, BLUR, {"rtol": 0.1, "stop_d": 0.1}, "only one"),
        (gx.blls.solve, BLUR, {"rtol": -1}, "rtol"),
        (gx.blls.solve, BLUR, {"L": sp.linalg.aslinearoperator(STEP.T), "sigma": 1}, "400 columns"),
        (gx.blls.solve_gram, BLUR.T @ BLUR, {"max_products": 99}, "cannot go with G"),
        (gx.blls.solve_gram, BLUR.T @ BLUR, {"L": sp.linalg.aslinearoperator(STEP), "sigma": 1}, "only where A may"),
    ],
)
def test_what_cannot_be_done_is_refused(solve, A, keywords, words):
    with pytest.raises(gx.InputError, match=words):
        solve(A, B, **keywords)


@pytest.mark.skipif(not HOST.stepper, reason="the kernels are not built")
def test_a_fit_by_products_holds_few_vectors():
    """The step has 18 of them. The rest are the problem, and the first and the last point."""
    n = 250_000
    A = sp.linalg.aslinearoperator(sp.diags_array([1.0, 2.5, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr"))
    b = A.H @ np.sin(np.arange(n) / 50)
    tracemalloc.start()
    try:
        assert gx.blls.solve(A, b, 0, rtol=1e-4).method == "quasi_newton"
        assert tracemalloc.get_traced_memory()[1] < 8 * n * 35
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("is_exact", [False, True])
def test_a_wide_sparse_fit_is_not_sent_to_singular_faces(is_exact):
    rng = np.random.default_rng(0)
    A = sp.random_array((300, 15_000), density=0.02, rng=rng, format="csr")
    b = rng.random(300) if is_exact else A @ (rng.random(15_000) < 0.002) + 0.01 * rng.standard_normal(300)
    result = gx.blls.solve(A, b, 0)
    assert result.method.startswith("quasi_newton") and "active_set" not in result.method
    assert_blls_optimal(result, A, b, 0)


def test_a_tall_sparse_fit_with_a_full_gram_matrix_is_finished_on_that(on):
    rng = np.random.default_rng(0)
    across, centres = rng.random((12_000, 1)), np.linspace(0, 1, 200)
    A = np.hstack([np.exp(-((60 * (rng.permutation(across) - centres[::4])) ** 2) / 30) for _ in range(4)])
    A, b = sp.csr_array(A * (A > 0.01)), rng.random(12_000)
    result = on.blls(A, b, 0, method="active_set")
    assert result.linear_solver == "dense" and set(result.method.split("+")) <= {"active_set", "exchange"}
    assert_blls_optimal(result, A, b, 0)
