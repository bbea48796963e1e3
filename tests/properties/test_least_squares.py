import itertools

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

import galahad_xp as gx
from support import forms
from support.backends import Host
from support.conditions import assert_blls_optimal, assert_sllsb_optimal, objective
from support.strategies import bounded_fits, seeds, simplex_fits, storages

fits = bounded_fits(digits=4) | simplex_fits(digits=4)
methods = st.sampled_from(["auto", "auto", "interior", "active_set", "projected_gradient"])


def solve(p, **changes):
    return (gx.sllsb if "cohort" in p else gx.blls).solve(**p | changes)


def value(p, x):
    return objective(p["A"], p["b"], x, p["sigma"])


def by_enumeration(p):
    """The best feasible point among the minimizers of all the faces."""
    n = p["A"].shape[1]
    A, b = np.r_[p["A"], p["sigma"] ** 0.5 * np.eye(n)], np.r_[p["b"], np.zeros(n)]
    cohort = p.get("cohort", np.full(n, -1))
    x_l, x_u = p.get("x_l", np.where(cohort < 0, -np.inf, 0)), p.get("x_u", np.full(n, np.inf))
    places = [[np.nan, *{bound for bound in pair if np.isfinite(bound)}] for pair in zip(x_l, x_u, strict=True)]
    points = []
    for face in map(np.array, itertools.product(*places)):
        x, Z = np.nan_to_num(face), np.eye(n) * np.isnan(face)
        for members in (np.flatnonzero(np.isnan(face) & (cohort == k)) for k in range(cohort.max() + 1)):
            x[members[:1]] = 1
            Z[np.ix_(members[:1], members)] -= 1
        x = x + Z @ np.linalg.lstsq(A @ Z, b - A @ x, rcond=1e-13)[0]
        if (x_l <= x).all() and (x <= x_u).all() and all(x[cohort == k].any() for k in range(cohort.max() + 1)):
            points.append(x)
    return min(points, key=lambda x: value(p, x))


def assert_as_good(p, x, other):
    """To within 1e-7, the rounding of the two residuals, and what a cosine of 1e-12 can gain on the way."""
    noise = 1e-13 * (
        np.linalg.norm(p["b"]) + np.linalg.norm(np.abs(p["A"]) @ (np.abs(x) + np.abs(other) + 0.01 * ("cohort" in p)))
    )
    noise += 1e-12 * np.sqrt(len(x)) * np.linalg.norm(p["A"] * (x - other))
    assert np.sqrt(2 * value(p, x)) <= (1 + 1e-7) * np.sqrt(2 * value(p, other)) + noise


@given(bounded_fits(columns=5) | simplex_fits(), methods)
def test_success_is_never_false(p, method):
    result = solve(p, method=method)
    assume(result.success)  # a test in which nothing succeeded would be reported as unsatisfiable
    check = assert_sllsb_optimal if "cohort" in p else assert_blls_optimal
    check(result, **p, tolerance=1e-6 if p["sigma"] else 1e-9)
    assert_as_good(p, result.x, by_enumeration(p))


@given(bounded_fits(rows=30, columns=20) | simplex_fits(rows=30, columns=20))
def test_the_default_succeeds(p):
    assert solve(p).success


@given(fits, seeds, storages)
def test_order_and_storage_change_nothing(p, rng, stored):
    rows, columns = map(rng.permutation, p["A"].shape)
    moved = {name: p[name][columns] for name in p.keys() & {"x_l", "x_u", "cohort"}}
    first, second = solve(p), solve(p | moved, A=stored(p["A"][rows][:, columns]), b=p["b"][rows])
    x = second.x[np.argsort(columns)]
    assert first.success and second.success
    assert_as_good(p, x, first.x), assert_as_good(p, first.x, x)


@given(fits, st.integers(-100, 100), seeds)
def test_units_change_nothing(p, power, rng):
    whole, n = 10.0**power, p["A"].shape[1]
    units = 10.0 ** rng.integers(-8, 9, n) if not p["sigma"] else np.ones(n)
    units = np.where(p.get("cohort", -1) < 0, units, 1.0)
    bounds = {name: p[name] * units for name in p.keys() & {"x_l", "x_u"}}
    first = solve(p)
    second = solve(p | bounds, A=p["A"] * whole / units, b=p["b"] * whole, sigma=p["sigma"] * whole**2)
    assert first.success and second.success
    assert_as_good(p, second.x / units, first.x), assert_as_good(p, first.x, second.x / units)


@given(fits, seeds, st.sampled_from([2, 40]))
def test_a_batch_equals_its_columns(p, rng, count):
    B = np.c_[p["b"], rng.standard_normal((len(p["b"]), count - 1))]
    batch = solve(p, b=B)
    assert batch.success
    for j in (0, count - 1):
        column = p | {"b": B[:, j]}
        assert_as_good(column, batch.x[:, j], solve(column).x)
        assert batch.obj[j] == pytest.approx(value(column, batch.x[:, j]), rel=1e-9, abs=1e-12)


@given(st.integers(0, 2**32 - 1), st.sampled_from([6, 12, 30]), st.booleans())
@example(8428, 12, False)  # a plane of flat directions, of which only some are rays
def test_the_forms_combine(seed, largest, least_norm):
    solver, form, arguments, problems = forms.combination(seed, largest)
    result = forms.solve(Host(), solver, form, arguments | {"least_norm": least_norm and largest < 30})
    forms.assert_each_optimal(result, form, arguments["axis"], problems)
