"""SciPy's compiled solver proposes for small fits, and its answers are judged."""

import numpy as np
import pytest
import scipy.optimize

import galahad_xp as gx
from galahad_xp.backends import nnls
from galahad_xp.backends.least_distance import LeastDistance
from galahad_xp.lsq.choice import Choice
from support.conditions import assert_blls_optimal, assert_sllsb_optimal
from support.problems import fit, peaks

solvers = pytest.mark.parametrize("solver", ["blls", "sllsb"])
CHECKS = {"blls": assert_blls_optimal, "sllsb": assert_sllsb_optimal}
PLAIN = {"blls": {"x_l": 0}, "sllsb": {}}
EVERY = np.arange(24)
REGIONS = {
    "box": ("blls", {"x_l": -0.1, "x_u": 0.2}),
    "no bounds": ("blls", {}),
    "some sides": ("blls", {"x_l": np.where(EVERY % 3, 0, -np.inf), "x_u": np.where(EVERY % 2, 0.1, np.inf)}),
    "fixed": ("blls", {"x_l": 0.0, "x_u": np.where(EVERY % 5, 0.1, 0)}),
    "far": ("blls", {"x_l": -1e20, "x_u": np.where(EVERY % 2, 0, 1e15)}),
    "ridge": ("blls", {"x_l": -0.1, "x_u": 0.2, "sigma": 0.1, "x_s": 0.3}),
    "caps": ("sllsb", {"x_u": 0.1}),
    "cohorts": ("sllsb", {"cohort": EVERY % 4 - 1}),
    "a cohort of one": ("sllsb", {"cohort": np.minimum(EVERY, 1)}),
}


@solvers
@pytest.mark.parametrize("shape", [(20, 30), (300, 20), (30, 900)], ids=["small", "tall", "wide"])
@pytest.mark.parametrize("terms", [{}, {"sigma": 0.1, "x_s": 0.2}, {"w": 2.0}], ids=["plain", "sigma", "w"])
def test_the_compiled_solver_proposes(solver, shape, terms):
    A, b = fit(0, *shape)
    result = getattr(gx, solver).solve(A := abs(A), b, **PLAIN[solver], **terms)
    CHECKS[solver](result, A, b, **PLAIN[solver], **terms, tolerance=1e-6)
    assert result.method == "nnls" or (shape[1] > 100 and "sigma" in terms)


@pytest.mark.parametrize(("solver", "terms"), [*PLAIN.items(), ("blls", {"x_l": 0.01, "x_u": 0.3})], ids=str)
def test_the_plainest_call_gives_what_the_engine_gives(solver, terms, monkeypatch):
    solve, (A, b) = getattr(gx, solver).solve, peaks()
    full = solve(A, b, **terms, method="active_set")
    monkeypatch.setattr(Choice, "proposal", lambda *given: pytest.fail("the short cut was not taken"))
    quick = solve(A, b, **terms)
    assert quick.method == "nnls" != full.method and vars(quick).keys() == vars(full).keys()
    for name, value in vars(full).items():
        assert type(getattr(quick, name)) is type(value)
        if isinstance(value, np.ndarray | float):
            assert getattr(quick, name) == pytest.approx(value, abs=1e-9)
            assert np.asarray(getattr(quick, name)).dtype == np.asarray(value).dtype


@solvers
@pytest.mark.parametrize("answer", ["wrong", "nan", "none"])
def test_the_compiled_solver_is_not_believed(solver, answer, monkeypatch):
    def broken(A, b, total):
        if answer == "none":
            raise RuntimeError("too many iterations")
        return np.full(A.shape[1], 1 / A.shape[1] if answer == "wrong" else np.nan)

    monkeypatch.setattr(nnls, "_whole", broken)
    A, b = peaks()
    CHECKS[solver](getattr(gx, solver).solve(A, b, **PLAIN[solver]), A, b, **PLAIN[solver])


@pytest.mark.parametrize("count", [(), (5,)])
def test_the_compiled_solver_sifts_many_columns(count):
    rng = np.random.default_rng(0)
    A, B = 3 + rng.random((12, 900)), 3.5 + rng.standard_normal((12, *count))
    for solve, terms in (gx.blls.solve, {"x_l": 0}), (gx.sllsb.solve, {"total": 1.1}):
        result, portable = solve(A, B, **terms), solve(A, B, **terms, method="active_set")
        assert result.success and result.method == "nnls" and result.obj == pytest.approx(portable.obj)


@pytest.mark.parametrize(("width", "sifted"), [(1.0, True), (0.004, False)])
def test_the_compiled_solver_sifts_a_tall_matrix_of_low_rank(width, sifted, monkeypatch):
    rng, calls, sift = np.random.default_rng(0), [], nnls._sifted
    A = 1 / (1 + ((np.linspace(-1, 2, 400)[:, None] - np.linspace(0, 1, 110)) / width) ** 2)
    b = A @ rng.random(110) + 0.1 * rng.standard_normal(400)
    monkeypatch.setattr(nnls, "_sifted", lambda *given: calls.append(given) or sift(*given))
    result = gx.blls.solve(A, b, 0)
    assert result.method == "nnls" and bool(calls) == sifted
    assert result.obj == pytest.approx(scipy.optimize.nnls(A, b, maxiter=10**4)[1] ** 2 / 2)


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize(("o", "spread"), [(60, 1.0), (60, 1e-3), (20, 1.0)], ids=["tall", "ill-conditioned", "wide"])
@pytest.mark.parametrize("count", [(), (3,)], ids=["one", "batch"])
def test_the_compiled_solver_proposes_in_any_region(region, o, spread, count):
    rng, (solver, terms) = np.random.default_rng(0), REGIONS[region]
    modes = np.geomspace(1, spread, 24)[:, None] * np.linalg.qr(rng.standard_normal((24, 24)))[0]
    A, B = rng.standard_normal((o, 24)) @ modes, 3 * rng.standard_normal((o, *count))
    result = getattr(gx, solver).solve(A, B, **terms)
    assert result.success and result.method == "nnls"
    assert result.obj == pytest.approx(getattr(gx, solver).solve(A, B, **terms, method="active_set").obj, abs=1e-12)
    if region == "caps":
        assert result.x.sum(axis=0) == pytest.approx(1, abs=1e-14) and 0 <= result.x.min() <= result.x.max() <= 0.1
    elif not count:
        CHECKS[solver](result, A, B, **terms, tolerance=1e-6)


def test_each_problem_of_a_proposal_has_its_own_bounds():
    (A, b), upper = fit(0, 40, 12), np.full((12, 3), [0.01, 0.1, np.inf])
    result = gx.blls.solve(A, np.c_[b, b, b], -0.05, upper)
    assert result.method == "nnls"
    for x, x_u in zip(result.x.T, upper.T, strict=True):
        assert x == pytest.approx(scipy.optimize.lsq_linear(A, b, (-0.05, x_u), "bvls", 1e-14).x)


@pytest.mark.parametrize("region", ["box", "caps", "cohorts"])
def test_a_wrong_active_set_is_not_believed(region, monkeypatch):
    monkeypatch.setattr(LeastDistance, "_active", lambda *given: np.array([EVERY == 23, EVERY < 0]))
    (A, b), (solver, terms) = fit(0, 60, 24), REGIONS[region]
    result = getattr(gx, solver).solve(A, b, **terms)
    assert result.success and result.method.startswith("nnls+")
    assert result.x == pytest.approx(getattr(gx, solver).solve(A, b, **terms, method="active_set").x)
