"""The judge rejects near misses, each for the sake of one tolerance, and the kernel rejects the same ones."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp import kernels
from galahad_xp.backends.detect import HOST
from galahad_xp.core.options import defaults
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.linalg.batched import Shared
from galahad_xp.lsq import judge
from galahad_xp.lsq.methods.kernel import settings
from galahad_xp.lsq.options import InteriorOptions
from galahad_xp.lsq.problem import GramProblem, Problem
from galahad_xp.lsq.region import Cohorts, Region, Rows

RNG = np.random.default_rng(0)
A, B = RNG.random((20, 6)), RNG.random(20)
FLAT, SINGULAR = np.array([[1.0, -1]]), np.array([[1.0, -1], [-1, 1]])


def column(values, n):
    return np.broadcast_to(np.asarray(values, float), n)[:, None].copy()


def posed(A, b, lower=0.0, upper=np.inf, sigma=None, linear=None, total=None, is_gram=False):
    n = A.shape[1]
    sums = () if total is None else (Cohorts(HOST, np.zeros(n, int), 1), column(total, 1))
    region, linear = Region(HOST, column(lower, n), column(upper, n), *sums), linear and column(linear, n)
    kind = GramProblem if is_gram else Problem
    return kind.of(
        Shared(as_matrix(HOST, A, "A")), column(b, len(b)), sigma and np.array([sigma]), None, linear, region
    )


def accepts(x, A, b, y=None, **terms):
    problem = posed(A, b, **terms)
    with HOST.quiet():
        return judge.verdict(
            problem, problem.point(column(x, len(x))), np.array([True]), y if y is None else y[:, None]
        )[1][0]


def kernel_accepts(x, A, b, total=None, is_gram=False):
    terms = None, None, None, None, 0.0, None, None, total, x, None
    (found, *_), figures = kernels.active_set.one(A, b, terms, int(is_gram), bool(total), settings(*A.shape, steps=0))
    return judge.of_kernel(len(x), figures[kernels.ERROR]) and found == pytest.approx(x, abs=1e-15)


def is_ray(d, A, b, **terms):
    with HOST.quiet():
        return judge.is_ray(posed(A, b, **terms), column(d, 2))[0]


def off(x, by):
    return x * (1 + by)


def beside_a_heavy_row(by):
    """The light rows' gradient is off, which the allowance for the usual residual must not cover."""
    A, b, x = (
        np.array([[1e9, 1e9], [1, 0], [0, 1], [1, 0], [0, 1]]),
        np.array([1e9, 0, 0, 1, 1]),
        0.5 + np.array([by, -by]),
    )
    return accepts(x, A, b)


def inside(gap):
    problem, x = posed(np.eye(2), [2.0, -1], total=1.0), column([1 - gap, gap], 2)
    point = problem.point(x)
    with HOST.quiet():
        return judge.of_interior(problem, point, point.g - point.g[0], defaults(InteriorOptions))[0]


def under_a_row(x, A, b, C, c_u):
    problem = posed(A, b)
    rows = Rows(HOST.from_host(sp.csr_array(np.array(C))), np.full((1, 1), -np.inf), np.full((1, 1), c_u))
    problem = dataclasses.replace(problem, region=problem.region._replace(rows=rows))
    with HOST.quiet():
        return judge.of_constrained(problem, np.array(x)[:, None], np.zeros((1, 1))).excess[0] <= 1


def far_out(by):
    return under_a_row([2.0**30 + 1 + by, 2.0**30], np.array([[1.0, -1]]), [1 + by], [[1.0, -1]], 1.0)


def between_heavy_rows(by):
    return under_a_row([by], np.array([[1e5], [1e5], [1]]), [1.0, -1, 0], [[1.0]], 1.0)


X, RIDGE = gx.blls.solve(A, B, 0).x, gx.blls.solve(A, B, 0, sigma=1.0).x
# For each tolerance: the factor that loosens it, whether a point that is off by so much passes, a miss and a hit.
TOLERANCES = {
    "MARGIN": (1e3, lambda by: accepts(off(X, by), A, B), 1e-9, 1e-13),
    "ROUNDINGS": (1e3, lambda by: accepts(off(np.ones(6), by), A, A.sum(axis=1)), 1e-12, 1e-15),
    "CANCELLED": (1e3, lambda by: accepts(off(X, by), A.T @ A, A.T @ B, is_gram=True), 2e-11, 1e-15),
    "PROVED": (1e3, lambda by: accepts(off(RIDGE, by), A, B, sigma=1.0), 3e-4, 1e-6),
    "RESOLVED": (1e3, lambda far: accepts(np.array([far + 1, far]), SINGULAR, [1.0, -1], is_gram=True), 1e8, 1e3),
    "SLACKNESS": (1e3, inside, 1e-7, 1e-11),
    "FLAT": (1e3, lambda by: is_ray([1, 1 + by], FLAT, [1.0], linear=-1.0), 1e-10, 1e-15),
    "FALL": (1e-3, lambda by: is_ray([1, 1], FLAT, [1.0], linear=[1, -1 - by]), 1e-12, 1e-9),
    "FALL_OF_GRAM": (1e-3, lambda by: is_ray([1, 1], SINGULAR, [1 + by, -1], is_gram=True), 1e-7, 1e-4),
    "_CANCELLING": (1e3, far_out, 2.0**-20, 0.0),
    "_HEAVY": (1e3, between_heavy_rows, 1e-17, 1e-20),
    "_UNUSUAL": (1e3, beside_a_heavy_row, 1e-7, 0.0),
}


@pytest.mark.parametrize("name", TOLERANCES)
def test_a_near_miss_is_rejected_and_a_looser_judge_would_take_it(name, monkeypatch):
    factor, passes, miss, hit = TOLERANCES[name]
    assert passes(hit) and not passes(miss)
    monkeypatch.setattr(judge, name, factor * getattr(judge, name))
    assert passes(miss)


@pytest.mark.skipif(kernels.active_set is None, reason="the kernel is not built")
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["plain", "simplex", "perfect", "gram", "scaled"])
def test_the_kernel_rejects_the_same_near_misses(seed, kind):
    rng = np.random.default_rng(seed)
    A, x = rng.random((20, 6)) * (np.logspace(-6, 6, 6) if kind == "scaled" else 1), rng.dirichlet(np.ones(6))
    b = A @ x if kind == "perfect" else rng.random(20)
    terms = {"simplex": {"total": 1.0}, "gram": {"is_gram": True}}.get(kind, {})
    x = (gx.sllsb.solve(A, b) if kind == "simplex" else gx.blls.solve(A, b, 0)).x
    A, b = (A.T @ A, A.T @ b) if kind == "gram" else (A, b)
    step = x * rng.standard_normal(6)
    step -= x * step.sum() if kind == "simplex" else 0
    edge = 1e-14 if kind == "perfect" else 1e-12 if kind == "gram" else 1e-10
    for by, expected in (edge / 300, True), (edge * 300, False), (1e-3, False):
        assert accepts(x + by * step, A, b, **terms) == kernel_accepts(x + by * step, A, b, **terms) == expected


def test_a_residual_that_is_far_from_the_true_one_proves_nothing():
    assert not accepts(off(X, 1e-6), A, B, y=A @ X - B)


def test_what_is_no_ray():
    assert is_ray([1, 1], FLAT, [1.0], linear=-1.0)
    assert not is_ray([1, 1], FLAT, [1.0], linear=-1.0, upper=[np.inf, 1e18])
    assert not is_ray([1, 1], FLAT, [1.0], linear=-1.0, sigma=1e-30)
    assert not is_ray([1, 1], FLAT, [1.0], linear=-1.0, lower=-np.inf, total=1.0)
    assert not is_ray([1, 1], SINGULAR + 1e-13 * np.eye(2), [1.0, 1], is_gram=True)


@pytest.mark.parametrize("mask", [-1e9, -1e12, -1e20, -3.4e38])
@pytest.mark.parametrize("method", ["auto", "active_set", "interior", "projected_gradient"])
def test_a_masked_score_leaves_the_other_weights_alone(on, mask, method):
    result = on.sllsb(np.eye(4), np.array([0.5, 0.3, 0.1, mask]), method=method)
    assert result.success and result.x == pytest.approx(np.array([16, 10, 4, 0]) / 30, abs=1e-9)
    assert result.y == pytest.approx([1 / 30])


@pytest.mark.parametrize("fill", [1e9, 1e20])
@pytest.mark.parametrize("sigma", [0.0, 0.01])
@pytest.mark.parametrize("row", ["empty", "of a boxed variable", "of a free variable"])
def test_a_fill_value_hides_no_other_row(fill, sigma, row):
    rng = np.random.default_rng(0)
    A = sp.random_array((500, 200), density=0.02, rng=rng) + sp.eye_array(500, 200)
    b = A @ rng.standard_normal(200).clip(0) + 0.05 * rng.standard_normal(500)
    upper = np.r_[np.full(200, np.inf), 1.0 if "boxed" in row else np.inf]
    result = gx.blls.solve(sp.block_diag([A, [[float(row != "empty")]]]), np.r_[b, fill], 0, upper, sigma=sigma)
    assert result.success and result.x[:200] == pytest.approx(gx.blls.solve(A, b, 0, sigma=sigma).x, abs=1e-4)


def test_an_interior_point_that_was_moved_is_judged_where_it_is():
    results = [gx.sllsb.solve(A, B, crossover=False, feasol=True, indicator_tol_p=near) for near in (0.2, 1e-9)]
    assert [result.success for result in results] == [False, True]
    assert results[1].obj == pytest.approx(gx.sllsb.solve(A, B).obj)


@pytest.mark.parametrize("power", [20, -20])
def test_an_answer_beyond_single_precision_is_no_success(power):
    A, b = np.float32([[10.0**-power]]), np.float32([[10.0**power, 1]])
    assert list(gx.blls.solve(A, b).status) == [gx.Status.ILL_CONDITIONED, gx.Status.SUCCESS]
