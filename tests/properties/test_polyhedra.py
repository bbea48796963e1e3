import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import galahad_xp as gx
from support.conditions import assert_centred, assert_certificate
from support.strategies import polyhedra, seeds, storages


def extents(p):
    """The least and the largest value of each variable and row, by linear programming. None if there are none."""
    rows, ends = np.r_[np.eye(p["A"].shape[1]), p["A"]], []
    limits = {"constraints": (p["A"], p["c_l"], p["c_u"]), "bounds": (p["x_l"], p["x_u"])}
    if scipy.optimize.milp(0 * rows[0], **limits).status:
        return None
    for sign in (1, -1):
        found = [scipy.optimize.milp(sign * row, **limits) for row in rows]
        ends.append(sign * np.array([-np.inf if lp.status else lp.fun for lp in found]))
    return ends


@given(polyhedra(), st.sampled_from([None, None, None, 2]))
def test_the_verdict_agrees_with_linear_programming(p, strategy):
    result, ends = gx.wcp.solve(**p, perturbation_strategy=strategy), extents(p)
    if ends is None:
        assert_certificate(result, **p)
        return
    assert_centred(result, **p)
    lower, upper = np.r_[p["x_l"], p["c_l"]], np.r_[p["x_u"], p["c_u"]]
    status = np.r_[result.x_stat, result.c_stat]
    assert np.array_equal(status == -1, (ends[1] < lower + 1e-7) & (lower < upper))
    assert np.array_equal(status == 1, (ends[0] > upper - 1e-7) & (lower < upper))
    assert result.has_centre == np.isfinite(ends).all()


@given(polyhedra(), seeds)
def test_a_target_is_met_or_refuted(p, rng):
    g = rng.integers(-2, 3, p["A"].shape[1]).astype(float)
    result = gx.wcp.solve(**p, g=g)
    if result.status == gx.Status.UNBOUNDED:
        rates = np.r_[result.ray, p["A"] @ result.ray]
        assert g @ result.ray < -1e-10
        assert (rates > -1e-9)[np.isfinite(np.r_[p["x_l"], p["c_l"]])].all()
        assert (rates < 1e-9)[np.isfinite(np.r_[p["x_u"], p["c_u"]])].all()
    elif result.status != gx.Status.INFEASIBLE:
        assert_centred(result, **p, g=g)


@given(polyhedra(), st.integers(-100, 100), seeds, storages)
def test_units_order_and_storage_change_nothing(p, power, rng, stored):
    (m, n), whole = p["A"].shape, 10.0**power
    rows, columns = rng.permutation(m), rng.permutation(n)
    row_units, units = whole * 10.0 ** rng.integers(-8, 9, m), 10.0 ** rng.integers(-8, 9, n)
    A = stored((row_units[:, None] * p["A"] / units)[rows][:, columns])
    bounds = [(p[name] * row_units)[rows] for name in ("c_l", "c_u")] + [
        (p[name] * units)[columns] for name in ("x_l", "x_u")
    ]
    first, second = gx.wcp.solve(**p), gx.wcp.solve(A, *bounds, infinity=np.inf)
    assert (first.status, first.has_centre) == (second.status, second.has_centre)
    if first.success:
        assert np.array_equal(first.x_stat[columns], second.x_stat)
    if first.has_centre:
        assert second.x / units[columns] == pytest.approx(first.x[columns], abs=1e-5)
