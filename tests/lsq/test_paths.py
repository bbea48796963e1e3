"""Each path that the default can take without the kernel is taken where it should be, and is right."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.detect import HOST
from galahad_xp.linalg.batched import Shared
from galahad_xp.lsq import route
from support.conditions import assert_blls_optimal, assert_sllsb_optimal
from support.problems import fit, scattered

pytestmark = pytest.mark.usefixtures("portable")
solvers = pytest.mark.parametrize("solver", ["blls", "sllsb"])
CHECKS = {"blls": assert_blls_optimal, "sllsb": assert_sllsb_optimal}
PLAIN = {"blls": {"x_l": 0}, "sllsb": {}}


def only(monkeypatch, method):
    """No other method may come to the rescue."""
    monkeypatch.setattr(route, "ROUTE", [route.Stage(method, lambda case: True, ("auto",))])


@solvers
@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_quasi_newton_steps_leave_the_resting_variables_out(on, solver, form, monkeypatch):
    monkeypatch.setattr("galahad_xp.lsq.methods.quasi_newton._BRIEF", 0)  # or a GPU would keep so few columns
    sizes, restricted = [], Shared.restricted
    monkeypatch.setattr(Shared, "restricted", lambda *given: sizes.append(given[1].size) or restricted(*given))
    only(monkeypatch, route.quasi_newton)
    rng, n = np.random.default_rng(0), 200
    A, terms = rng.standard_normal((300, n)), {"sigma": 3.0, "x_s": rng.random(n)}
    terms |= {"x_l": -0.5, "x_u": 0.5} if solver == "blls" else {"cohort": np.arange(n) % 11 - 1}
    b = A @ rng.normal(0, 3, n)
    given = {"dense": np.asarray, "sparse": sp.csr_array, "operator": on.operator}[form](A)
    CHECKS[solver](getattr(on, solver)(given, b, **terms), A, b, tolerance=1e-6, **terms)
    assert sizes and max(sizes) < n / 2


def overlapping(solver, count=()):
    """Peaks whose neighbours are nearly parallel."""
    rng, offsets = np.random.default_rng(0), np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, 220)
    A, x = 1 / (1 + (offsets / 0.04) ** 2), rng.random((220, *count)) * (rng.random((220, *count)) < 0.08)
    b = A @ (x if solver == "blls" else x / x.sum(axis=0)) + 1e-3 * rng.standard_normal((200, *count))
    return A, b, {"x_l": 0, "x_u": 0.5} if solver == "blls" else {"cohort": np.arange(220) % 2}


@solvers
def test_near_parallel_columns_grow_a_small_face(on, solver):
    A, b, terms = overlapping(solver)
    result = getattr(on, solver)(A, b, **terms)
    CHECKS[solver](result, A, b, **terms)
    assert result.method == "exchange" and max(row.get("free", 0) for row in result.history) < 70


@solvers
def test_a_batch_of_them_goes_in_groups_of_like_faces(on, solver):
    A, B, terms = overlapping(solver, (200 if on.name == "numpy" else 6,))
    result = getattr(on, solver)(A, B, **terms)
    assert result.success and result.method == "exchange"
    for j in (0, 5):
        assert result.obj[j] == pytest.approx(getattr(gx, solver).solve(A, B[:, j], method="interior", **terms).obj)


def test_caps_that_leave_a_cohort_no_free_variable(on, monkeypatch):
    only(monkeypatch, route.exchange)
    b = np.random.default_rng(0).permutation(40) * 1.0
    result = on.sllsb(np.eye(40) + 0.01, b, x_u=0.125)
    assert result.success and np.array_equal(result.x, 0.125 * (b >= 32))
    assert result.g == pytest.approx(result.y + result.z) and np.array_equal(np.sign(result.z), -result.x_stat)


def test_exchanges_that_take_too_long_give_way_to_the_interior_method(monkeypatch):
    monkeypatch.setattr("galahad_xp.lsq.systems.dense.Faces.forming_price", staticmethod(lambda problem, size: 0.1))
    A, b, terms = overlapping("blls")
    result = gx.blls.solve(A, b, **terms)
    assert_blls_optimal(result, A, b, **terms)
    assert result.method.startswith("exchange+interior")


@solvers
def test_a_guess_from_one_factorization_spares_a_batch_its_pivots(on, solver):
    rng = np.random.default_rng(0)
    A = rng.random((100, 40))
    B = A @ rng.dirichlet(np.full(40, 0.2), 400).T + 0.05 * rng.standard_normal((100, 400))
    result = getattr(on, solver)(A, B, **PLAIN[solver])
    assert result.success and result.method == "active_set"
    if on.name in ("numpy", "torch"):
        assert sum(row.columns for row in result.history[1:]) < 1.5 * 400


def almost_low_rank(o, n):
    """The Gram matrix keeps nothing of the part that decides the active set."""
    rng = np.random.default_rng(1)
    A, x = rng.random((o, 4)) @ rng.random((4, n)) + 1e-9 * rng.random((o, n)), rng.random(n)
    return A, A @ x / x.sum() + 1e-9 * rng.standard_normal(o)


@solvers
def test_qr_factors_solve_what_the_gram_matrix_cannot(on, solver):
    A, b = almost_low_rank(60, 50)
    terms = {"x_l": 0} if solver == "blls" else {"cohort": np.arange(50) % 3 - 1}
    result = getattr(on, solver)(A, np.c_[b, b + 1e-9 * np.sin(np.arange(60))], method="active_set", **terms)
    assert result.success and result.method.endswith("orthogonal") and result.iter < 300
    assert max(row.columns for row in result.history if row.method == "orthogonal") == 2
    if solver == "blls":
        least = scipy.optimize.nnls(A, b, maxiter=10**4)[1]
    else:  # heavy rows hold the sums
        sums, lower = 10 * (terms["cohort"] == np.c_[[0, 1]]), np.where(terms["cohort"] < 0, -np.inf, 0)
        x = scipy.optimize.lsq_linear(np.r_[A, sums], np.r_[b, 10, 10], (lower, np.inf), "bvls", 1e-30).x
        least = np.linalg.norm(A @ x - b)
        assert sums @ result.x == pytest.approx(10, rel=1e-14)
    assert np.linalg.norm(A @ result.x[:, 0] - b) <= (1 + 1e-5) * least


@solvers
@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_qr_factors_alone_reach_the_optimum(on, solver, sigma, monkeypatch):
    only(monkeypatch, route.orthogonal)
    (A, b), terms = fit(o=30, n=12), {"sigma": sigma, "x_s": np.linspace(-1, 1, 12)}
    terms |= {"x_l": -0.2, "x_u": 0.3} if solver == "blls" else {"cohort": np.arange(12) % 4 - 1}
    CHECKS[solver](getattr(on, solver)(sp.csr_array(A), b, **terms), A, b, **terms, tolerance=1e-6)


@pytest.mark.parametrize("width", [1, 2, 4])
@pytest.mark.parametrize("border", [0, 1, 3])
def test_a_band_may_have_a_border_of_long_rows_and_cohorts(width, border):
    rng, n = np.random.default_rng(0), 600
    band = sp.diags_array(list(1 + rng.random(width)), offsets=range(width), shape=(n, n)) + 3 * sp.eye_array(n)
    A, b = sp.vstack([band, rng.random((border, n))]), rng.standard_normal(n + border)
    for solver, terms in PLAIN.items():
        result = getattr(gx, solver).solve(A, b, method="active_set", **terms)
        CHECKS[solver](result, A, b, **terms)
        assert result.linear_solver == "banded"


def test_a_long_row_does_not_blur_the_active_set():
    n = 200_000
    A = sp.vstack([sp.eye_array(n), np.ones((1, n))], format="csr")
    result = gx.blls.solve(A, np.r_[np.random.default_rng(0).standard_normal(n), n / 4], 0, 2)
    assert result.success and result.iter <= 10


@solvers
def test_a_wide_sparse_matrix_is_factorized_by_its_rows(on, solver):
    rng, o, n = np.random.default_rng(0), 60, 1500
    A, terms = abs(scattered(rng, n, o, 6)).T.tocsr(), {"sigma": 1e-3}
    terms |= {"x_l": 0} if solver == "blls" else {"cohort": np.arange(n) // 5}
    b = A @ rng.dirichlet(np.full(5, 0.3), n // 5).ravel() * rng.normal(1, 0.3, o)
    result = getattr(on, solver)(A, b, method="interior", **terms)
    CHECKS[solver](result, A, b, **terms, tolerance=1e-6)
    assert result.method.startswith("interior") and max(row.iter for row in result.history) < 60
    assert on.name not in ("numpy", "torch") or result.factorization_real <= n * 5


def test_products_that_crawl_are_followed_by_factorizations():
    k = 80
    step, (y, x) = sp.eye_array(k + 1, k) - sp.eye_array(k + 1, k, k=-1), np.mgrid[:k, :k].reshape(2, -1) / k
    A = sp.vstack([sp.kron(step, sp.eye_array(k)), sp.kron(sp.eye_array(k), step)], format="csr")
    result = gx.blls.solve(A, np.zeros(A.shape[0]), np.sin(9 * x) * np.sin(7 * y) - 0.3)
    assert result.success and result.method == "quasi_newton+active_set"


def test_rounding_frees_no_variable_of_a_simplex():
    n = 5000
    A = sp.csr_array(sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1))
    b = 0.01 * np.random.default_rng(0).standard_normal(n + 1)
    terms = {"cohort": np.arange(n) // 1000, "sigma": 0.01, "symmetric_linear_solver": "superlu"}
    result = gx.sllsb.solve(A, b, method="projected_gradient", **terms)
    assert result.success and result.iter < 20


def test_a_larger_batch_needs_only_its_result_more(monkeypatch):
    monkeypatch.setattr(HOST, "machine", HOST.machine._replace(workspace=2**17))
    (A, _), B, extra = fit(), np.random.default_rng(0).standard_normal((30, 20_000)), []
    for count in (2000, 20_000):
        given = B[:, :count].copy()
        tracemalloc.start()
        result = gx.blls.solve(A, given, 0)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        extra.append(peak - kept)
    assert result.success and extra[1] < 2 * extra[0] and max(row.columns for row in result.history) < 1000
    assert result.x[:, ::1000] == pytest.approx(gx.blls.solve(A, B[:, ::1000], 0).x)


def test_the_few_that_start_at_their_solution_stay_there(on):
    rng = np.random.default_rng(0)
    A, B = rng.random((30, 60)), rng.random((30, 40))
    B[:, 7] = 0
    result = on.blls(A, B, x_l=0, maxit=1)
    assert result.status[7] == 0 and not result.x[:, 7].any() and np.count_nonzero(result.status) == 39


def test_a_band_is_priced_as_one_whatever_the_order_of_its_variables():
    rng, n = np.random.default_rng(0), 3000
    A = sp.diags(np.exp(-((np.arange(-5, 6) / 2.0) ** 2)), range(-5, 6), shape=(n, n), format="csr")
    b = A @ (rng.random(n) < 0.3) + 0.01 * rng.standard_normal(n)
    ordered, shuffled = (gx.blls.solve(M, b, 0, sigma=0.01) for M in (A, A[:, rng.permutation(n)]))
    assert shuffled.success and shuffled.method.endswith("active_set") and shuffled.iter == ordered.iter
    assert shuffled.obj == pytest.approx(ordered.obj)


def test_the_interior_method_passes_on_problems_without_bounds(on):
    """The first problem is solved at its start, and it alone has a bound."""
    A, b = fit(0, 20, 4)
    result = on.blls(A, np.c_[0 * b, b], x_l=np.full((4, 2), [0, -np.inf]), method="interior")
    assert result.success and result.x[:, 1] == pytest.approx(np.linalg.lstsq(A, b)[0])


@pytest.mark.parametrize("sigma", [1e-3, 1e-6])
def test_pivoting_takes_a_face_that_has_outgrown_the_rows(sigma):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((60, 3000)), rng.standard_normal(60)
    result = gx.blls.solve(A, b, 0, sigma=sigma)
    assert_blls_optimal(result, A, b, 0, sigma=sigma)
    assert result.method in ("kernel+active_set", "exchange+active_set") and np.sum(result.x > 0) > 1000
