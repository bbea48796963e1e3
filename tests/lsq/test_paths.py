"""Each path that the default can take is taken where it should be, and is right."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.lsq import working_set
from galahad_xp.lsq.orthogonal import Orthogonal
from galahad_xp.lsq.strategy import Strategy
from support.conditions import assert_blls_optimal, assert_sllsb_optimal
from support.problems import fit


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_a_working_set_leaves_the_resting_variables_out(solver, sparse, monkeypatch):
    sizes, restricted = [], working_set._restricted
    monkeypatch.setattr(working_set, "_restricted", lambda *given: sizes.append(given[2].size) or restricted(*given))
    rng, n = np.random.default_rng(0), 400
    A, terms = rng.standard_normal((600, n)), {"sigma": 3.0, "x_s": rng.random(n)}
    b, given = A @ rng.normal(0, 3, n), sp.csr_array(A) if sparse else A
    if solver == "blls":
        result = gx.blls.solve(given, b, -0.5, 0.5, direct_subproblem_solve=False, **terms)
        assert_blls_optimal(result, A, b, -0.5, 0.5, tolerance=1e-6, **terms)
    else:
        cohort = np.arange(n) % 21 - 1
        monkeypatch.setattr("galahad_xp.lsq.strategy.Strategy._patience", lambda self: 1000)
        assert_sllsb_optimal(gx.sllsb.solve(given, b, cohort=cohort, **terms), A, b, cohort, tolerance=1e-6, **terms)
    assert sizes and max(sizes) < n / 2


@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_local_columns_give_a_band_and_near_parallel_ones_go_straight_to_the_interior_method(on, solver):
    rng, n = np.random.default_rng(0), 300
    A = np.exp(-(((np.linspace(0, 1, 500)[:, None] - np.linspace(0, 1, n)) / 0.013) ** 2))
    b = A @ (rng.random(n) * (rng.random(n) < 0.1)) / 15 + 1e-3 * rng.standard_normal(500)
    result = on.blls(A, b, 0) if solver == "blls" else on.sllsb(A, b)
    assert_blls_optimal(result, A, b, 0) if solver == "blls" else assert_sllsb_optimal(result, A, b)
    assert result.method.startswith("active_set+interior") and result.iter < 40
    assert on.name not in ("numpy", "torch") or result.factorization_real < n * n / 2


def overlapping(shape, solver, seed=0):
    """Peaks whose neighbours are nearly parallel. Gaussians are local, and Lorentzians are not."""
    rng, offsets = np.random.default_rng(seed), np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 220)
    A = np.exp(-((offsets / 0.013) ** 2)) if shape == "gaussian" else 1 / (1 + (offsets / 0.04) ** 2)
    x = rng.random(220) * (rng.random(220) < 0.08)
    b = A @ (x if solver == "blls" else x / x.sum()) + 1e-3 * rng.standard_normal(400)
    terms = {"x_l": 0, "x_u": 0.5} if solver == "blls" else {"cohort": np.arange(220) % 2 * (shape != "gaussian")}
    return A, b, terms, assert_blls_optimal if solver == "blls" else assert_sllsb_optimal


@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_near_parallel_columns_are_exchanged_many_at_a_time(on, solver):
    A, b, terms, check = overlapping("lorentzian", solver)
    result = getattr(on, solver)(A, b, method="active_set", **terms)
    check(result, A, b, **terms)
    assert result.method.startswith("active_set+exchange") and "interior" not in result.method


@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_a_warm_start_on_local_columns_needs_only_small_faces(solver):
    A, b, terms, check = overlapping("gaussian", solver)
    solve, moved = getattr(gx, solver).solve, b * np.random.default_rng(1).normal(1, 0.01, len(b))
    result = solve(A, moved, x0=solve(A, b, **terms).x, **terms)
    check(result, A, moved, **terms)
    assert result.method == "exchange" and result.nfacts < 40


def test_exchanges_that_take_too_long_give_way_to_the_interior_method(monkeypatch):
    monkeypatch.setattr("galahad_xp.lsq.exchange._work", lambda size: 1.0)
    A, b, terms, check = overlapping("lorentzian", "blls")
    result = gx.blls.solve(A, b, **terms)
    check(result, A, b, **terms)
    assert result.method.startswith("active_set+exchange+interior")


def test_newton_steps_that_crawl_give_way_to_the_interior_method():
    rng = np.random.default_rng(0)
    A = np.exp(-(((np.linspace(0, 1, 80)[:, None] - np.linspace(0, 1, 900)) / 0.05) ** 2))
    b = A[:, [100, 130, 500, 777]].mean(axis=1) + 1e-3 * rng.standard_normal(80)
    result = gx.sllsb.solve(A, b)
    assert_sllsb_optimal(result, A, b)
    assert 0 < sum(row.method == "projected_gradient" for row in result.history) < 10 and "interior" in result.method


def almost_low_rank(o, n):
    """The Gram matrix keeps nothing of the part that decides the active set."""
    rng = np.random.default_rng(1)
    A, x = rng.random((o, 4)) @ rng.random((4, n)) + 1e-7 * rng.random((o, n)), rng.random(n)
    return A, A @ x / x.sum() + 1e-7 * rng.standard_normal(o)


@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_qr_factors_solve_what_the_gram_matrix_cannot(on, solver):
    A, b = almost_low_rank(60, 50)
    terms = {"x_l": 0} if solver == "blls" else {"cohort": np.arange(50) % 3 - 1}
    result = getattr(on, solver)(A, np.c_[b, b + 1e-7 * np.sin(np.arange(60))], **terms)
    assert result.success and "orthogonal" in result.method and result.iter < 200
    if solver == "blls":
        least = scipy.optimize.nnls(A, b)[1]
    else:  # heavy rows hold the sums
        sums, lower = 1e3 * (terms["cohort"] == np.c_[[0, 1]]), np.where(terms["cohort"] < 0, -np.inf, 0)
        x = scipy.optimize.lsq_linear(np.r_[A, sums], np.r_[b, 1e3, 1e3], (lower, np.inf), "bvls", 1e-30).x
        least = np.linalg.norm(A @ x - b)
        assert sums @ result.x == pytest.approx(1e3, rel=1e-14)
    assert np.linalg.norm(A @ result.x[:, 0] - b) <= (1 + 1e-6) * least


@pytest.mark.parametrize("sigma", [0.0, 0.3])
@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_qr_factors_alone_reach_the_optimum(on, solver, sigma, monkeypatch):
    monkeypatch.setattr(Strategy, "methods", lambda self, name: [Orthogonal(self._monitor)])
    (A, b), terms = fit(o=30, n=12), {"sigma": sigma, "x_s": np.linspace(-1, 1, 12)}
    terms |= {"x_l": -0.2, "x_u": 0.3} if solver == "blls" else {"cohort": np.arange(12) % 4 - 1}
    result = getattr(on, solver)(sp.csr_array(A), b, **terms)
    (assert_blls_optimal if solver == "blls" else assert_sllsb_optimal)(result, A, b, **terms, tolerance=1e-6)


@pytest.mark.parametrize("width", [1, 2, 4])
@pytest.mark.parametrize("border", [0, 1, 3])
def test_a_band_may_have_a_border_of_long_rows_and_cohorts(width, border):
    rng, n = np.random.default_rng(0), 300
    band = sp.diags_array(list(1 + rng.random(width)), offsets=range(width), shape=(n, n)) + 3 * sp.eye_array(n)
    A, b = sp.vstack([band, rng.random((border, n))]), rng.standard_normal(n + border)
    for solve, terms, check in (
        (gx.blls.solve, {"x_l": 0}, assert_blls_optimal),
        (gx.sllsb.solve, {}, assert_sllsb_optimal),
    ):
        result = solve(A, b, method="active_set", **terms)
        check(result, A, b, **terms)
        assert result.linear_solver == "banded"


def test_a_long_row_does_not_blur_the_active_set():
    n = 200_000
    A = sp.vstack([sp.eye_array(n), np.ones((1, n))], format="csr")
    result = gx.blls.solve(A, np.r_[np.random.default_rng(0).standard_normal(n), n / 4], 0, 2)
    assert result.success and result.iter <= 10


def test_cg_that_crawls_is_followed_by_factorizations():
    n = 2500
    scattered = np.random.default_rng(0).permutation(n)
    A = sp.vstack(
        [sp.eye_array(n), 100 * sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))]
    ).tocsr()
    result = gx.blls.solve(A[:, scattered], np.r_[np.sin(np.arange(n) / 99), np.zeros(n - 2)], -0.8, 0.8)
    assert result.success and result.method.startswith("projected_gradient+active_set")


def test_a_large_batch_runs_in_chunks():
    A, _ = fit()
    B = np.random.default_rng(0).standard_normal((30, 8000))
    result = gx.blls.solve(A, B, 0)
    assert result.success and max(row.columns for row in result.history[1:]) < 8000
    assert result.x[:, ::1000] == pytest.approx(gx.blls.solve(A, B[:, ::1000], 0).x)
