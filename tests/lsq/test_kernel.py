"""The kernel gives the answer where it should, through the short cut and the usual way alike."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp import kernels
from galahad_xp.lsq.fit import Fit
from support.conditions import assert_blls_optimal, assert_sllsb_optimal
from support.problems import fit, peaks

pytestmark = pytest.mark.skipif(kernels.active_set is None, reason="the kernel is not built")
solvers = pytest.mark.parametrize("solver", ["blls", "sllsb"])
CHECKS = {"blls": assert_blls_optimal, "sllsb": assert_sllsb_optimal}
PLAIN = {"blls": {"x_l": 0}, "sllsb": {}}


@pytest.fixture
def alone(monkeypatch):
    monkeypatch.setattr(Fit, "_by_route", lambda *given: pytest.fail("the kernel left something to the other methods"))


def decays():
    return np.exp(-np.outer(np.linspace(0, 3, 48), np.geomspace(0.1, 30, 60)))


@solvers
@pytest.mark.parametrize("shape", [(20, 30), (300, 20), (30, 900), (400, 150)], ids=str)
@pytest.mark.parametrize("terms", [{}, {"sigma": 0.1, "x_s": -0.2}, {"w": 2.0}], ids=["plain", "sigma", "w"])
def test_it_solves_small_tall_and_wide_fits(alone, solver, shape, terms):
    A, b = fit(0, *shape)
    CHECKS[solver](getattr(gx, solver).solve(A := abs(A), b, **PLAIN[solver], **terms), A, b, **PLAIN[solver], **terms)


@pytest.mark.parametrize(
    ("solver", "terms"),
    [("blls", {"x_l": 0, "x_u": 0.04}), ("sllsb", {}), ("sllsb", {"cohort": np.arange(60) % 3, "total": 1 / 3})],
)
def test_a_batch_with_few_variables_on_a_bound_starts_from_the_factor_that_it_shares(alone, solver, terms):
    rng, solve = np.random.default_rng(0), getattr(gx, solver).solve
    A = rng.standard_normal((150, 60))
    B = A.mean(axis=1)[:, None] + 0.08 * rng.standard_normal((150, 40))
    batch, first = solve(A, B, **terms), solve(A, B[:, 0], **terms)
    assert batch.success and batch.x_stat.any() and batch.iter <= 2 and first.iter >= 6
    assert batch.x == pytest.approx(np.column_stack([solve(A, b, **terms).x for b in B.T]), abs=1e-12)


@solvers
@pytest.mark.parametrize("is_gram", [False, True])
@pytest.mark.parametrize(
    "terms",
    [{}, {"x_u": 0.3}, {"x0": 0.1, "maxit": 20}, {"sigma": 1, "x_s": 0.1, "linear": np.linspace(0, 1, 30)}],
    ids=len,
)
@pytest.mark.parametrize("o", [60, 4500])  # the taller one takes its Gram matrix from BLAS, and no options
def test_the_short_cut_gives_the_same_bits(solver, is_gram, terms, o, monkeypatch):
    terms = {name: value for name, value in terms.items() if o == 60 or name != "maxit"}
    (A, b), package, terms = peaks(o=o, n=30), getattr(gx, solver), PLAIN[solver] | terms
    solve, data = (package.solve_gram, (A.T @ A, A.T @ b)) if is_gram else (package.solve, (A, b))
    usual = solve(*data, **terms, control=package.Control())
    monkeypatch.setattr(Fit, "fields", lambda *given: pytest.fail("the short cut was not taken"))
    quick = solve(*data, **terms)
    assert vars(quick).keys() == vars(usual).keys() and quick.history[0].keys() == usual.history[0].keys()
    for name, value in vars(usual).items():
        assert type(getattr(quick, name)) is type(value)
        assert name in ("time", "history") or np.array_equal(getattr(quick, name), value)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"w": -np.ones(3)}, r"w\[0\] is -1"),
        ({"w": np.array([1, np.inf, 1])}, r"w\[1\] is inf"),
        ({"x_l": 2, "x_u": 1}, "is above"),
        ({"x_u": np.nan}, "x_u is nan"),
        ({"x_l": np.inf}, "x_l is inf"),
        ({"sigma": -0.5}, "sigma is -0.5"),
        ({"sigma": np.ones(1)}, "sigma must be a number"),
        ({"x0": np.nan}, "x0 is nan"),
        ({"x_s": np.inf}, "x_s is inf"),
        ({"linear": np.ones(2)}, "linear must be"),
        ({"maxit": 2.0}, "maxit must be"),
        ({"b": np.array([1, np.nan, 1])}, r"b\[1\] is nan"),
        ({"b": np.array([1, np.inf, 1]), "w": np.array([1.0, 0, 1])}, r"b\[1\] is inf"),
        ({"A": np.diag([1, np.nan, 1]), "w": np.array([1.0, 0, 1])}, r"A\[1, 1\] is nan"),
    ],
    ids=str,
)
def test_the_short_cut_lets_no_bad_input_through(terms, message):
    with pytest.raises(gx.InputError, match=message):
        gx.blls.solve(**{"A": np.eye(3), "b": np.ones(3)} | terms)


@solvers
@pytest.mark.parametrize("count", [(), (5,)])
@pytest.mark.parametrize("columns", [14, 40, 400])
def test_watching_changes_no_bit(solver, count, columns, capsys):
    rng, solve = np.random.default_rng(0), getattr(gx, solver).solve
    A, b = rng.random((10, columns)), 0.4 + rng.random((10, *count)) / 5
    plain = solve(A, b, **PLAIN[solver])
    for watch in (
        {"print_level": 1},
        {"maxit": 50},
        {"cpu_time_limit": 60},
        {"progress": True},
        {"callback": lambda row: None},
    ):
        watched = solve(A, b, **PLAIN[solver], **watch)
        assert watched.method == "kernel" and watched.iter == plain.iter and np.array_equal(watched.x, plain.x)


def test_an_iteration_doubles_the_steps():
    rows = []
    result = gx.blls.solve(np.eye(10), np.arange(1.0, 11), 0, callback=lambda row: rows.append(np.count_nonzero(row.x)))
    assert rows == [0, 1, 3, 7, 10] and result.iter == 4
    early = gx.blls.solve(np.eye(10), np.arange(1.0, 11), 0, maxit=2)
    assert early.status == gx.Status.ITERATION_LIMIT and np.count_nonzero(early.x) == 3


@solvers
def test_a_start_on_the_face_saves_the_steps(alone, solver):
    (A, b), solve = peaks(), getattr(gx, solver).solve
    cold = solve(A, b, **PLAIN[solver])
    warm = solve(A, b * (1 + 1e-9), **PLAIN[solver], x0=cold.x)
    assert warm.iter == 0 < cold.iter and warm.x == pytest.approx(cold.x, abs=1e-6)


def test_a_start_that_is_positive_everywhere_is_set_aside(alone):
    rng = np.random.default_rng(0)
    A = rng.random((40, 800))
    b = A[:, :5].mean(axis=1) + 0.02 * rng.standard_normal(40)
    cold = gx.blls.solve(A, b, 0)
    assert np.array_equal(gx.blls.solve(A, b, 0, x0=cold.x + 1e-3).x, cold.x)


def test_curves_without_noise(alone):
    rng = np.random.default_rng(0)
    B = decays() @ (rng.random((60, 300)) * (rng.random((60, 300)) < 0.08) + 0.01 * np.eye(60, 1))
    result = gx.blls.solve(decays(), B, 0)
    assert result.success and np.abs(decays() @ result.x - B).max() < 1e-11


@pytest.mark.parametrize("weight", [1e6, 1e12, 1e20])
def test_a_heavy_row_needs_no_pass(alone, weight):
    A, B = np.split(np.random.default_rng(0).random((20, 56)), [6], axis=1)
    result = gx.blls.solve(np.r_[A, np.full((1, 6), weight)], np.r_[B, np.full((1, 50), weight)], 0)
    assert result.x == pytest.approx(gx.sllsb.solve(A, B).x, abs=1e-10)


def test_a_banded_gram_matrix_with_perfect_fits(alone):
    rng = np.random.default_rng(0)
    A = np.clip(1 - abs(np.linspace(0, 29, 240) - np.arange(30)[:, None]), 0, None)
    B = A @ rng.exponential(1, (240, 40)) ** 3 * rng.lognormal(0, 0.7, (30, 40))
    least = [scipy.optimize.nnls(A, b)[1] ** 2 / 2 for b in B.T]
    assert gx.blls.solve(A, B, 0).obj == pytest.approx(least, abs=1e-12)


def test_caps_on_a_wide_simplex_and_a_far_bound(alone):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 1500)), rng.standard_normal(30)
    capped = gx.sllsb.solve(A, b, x_u=1 / 300)
    assert capped.x.sum() == pytest.approx(1, abs=1e-14) and capped.g == pytest.approx(capped.y + capped.z)
    assert np.array_equal(np.sign(capped.z), -capped.x_stat)
    assert np.array_equal(gx.blls.solve(abs(A), b, 0, 1e6).x, gx.blls.solve(abs(A), b, 0).x)


def test_one_masked_value_leaves_the_other_problems_as_they_were(alone):
    A, B = np.split(np.random.default_rng(0).random((20, 56)), [6], axis=1)
    masked = gx.sllsb.solve(A, np.ma.masked_equal(B, B[3, 0]))
    assert np.array_equal(masked.x[:, 1:], gx.sllsb.solve(A, B).x[:, 1:]) and np.isnan(masked.r[3, 0])
    assert masked.x[:, 0] == pytest.approx(gx.sllsb.solve(np.delete(A, 3, 0), np.delete(B[:, 0], 3)).x)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_sparse_b_is_made_dense_a_chunk_at_a_time(axis, monkeypatch):
    monkeypatch.setattr("galahad_xp.lsq.posing.Poser.width", staticmethod(lambda terms: 50))
    A, B = np.random.default_rng(0).random((2000, 5)), sp.random_array((2000, 1000), density=0.01, rng=0)
    tracemalloc.start()
    result = gx.blls.solve(A, B.T if axis else B, 0, axis=axis)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * result.r.nbytes
    assert (result.x.T if axis else result.x) == pytest.approx(gx.blls.solve(A, B.toarray(), 0).x)


def test_a_face_that_outgrows_it_is_handed_on():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((10, 400)), rng.standard_normal((10, 3)) * [1, 0, 1]
    result = gx.blls.solve(A, B, 0, sigma=1.0)
    assert result.success and result.method.startswith("kernel+") and not result.x[:, 1].any()
    assert result.obj == pytest.approx(gx.blls.solve(A, B, 0, sigma=1.0, method="interior").obj)
