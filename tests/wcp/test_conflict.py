"""An empty set's certificate weighs only bounds that are all needed, and its conflict names them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import galahad_xp as gx
from galahad_xp.wcp import conflict
from support.conditions import assert_certificate
from support.planted import planted

inf = np.inf
SHOP = pd.DataFrame([[2.0, 1], [1, 0], [0, 1]], index=["kiln", "orders", "spare"], columns=["mugs", "plates"])
CROWDED = {"A": np.random.default_rng(0).standard_normal((40, 6)), "c_u": -1}
LIMITS = {"c_l": [-inf, 8, -inf], "c_u": [10, inf, 50], "x_l": 0}


@pytest.mark.parametrize("seed", range(4))
def test_without_any_one_of_its_bounds_the_others_can_be_met(on, seed):
    rng = np.random.default_rng(seed)
    A, c_u = rng.standard_normal((40, 6)), rng.uniform(-1, 1, 40)
    result = on.wcp(A, c_u=c_u, x_l=-3)
    assert result.status == gx.Status.INFEASIBLE and "cut down" not in result.message
    used = np.flatnonzero(np.r_[result.certificate.y, result.certificate.z])
    normals, bounds = np.r_[A, -np.eye(6)][used], np.r_[c_u, np.full(6, 3)][used]

    def can_be_met(kept):
        return linprog(np.zeros(6), normals[kept], bounds[kept], bounds=(None, None)).success

    assert len(used) <= 7 and not can_be_met(used >= 0)
    assert all(can_be_met(used != left_out) for left_out in used)
    assert sorted(index if bound.is_row else 40 + index for bound in result.conflict for index in bound[:1]) == [*used]


def test_a_large_model_has_a_small_conflict():
    """Each of 2000 chains asks x[k] < x[k + 1] < x[k + 2] < x[k], and the last asks it by most."""
    cycle, c_l = sp.csr_array([[-1.0, 1, 0], [0, -1, 1], [1, 0, -1]]), np.r_[np.ones(5997), 2, 2, 2]
    result = gx.wcp.solve(sp.block_diag([cycle] * 2000), c_l, x_l=-10, x_u=10)
    assert sorted(result.conflict) == [(row, "lower", 2) for row in (5997, 5998, 5999)]


def test_a_short_conflict_is_preferred_to_a_deep_one(on):
    A = np.r_[np.diff(np.eye(9), axis=0), np.eye(9)[4:5]]
    result = on.wcp(A, [*[1] * 8, -inf], [*[inf] * 8, -1e-6], 0, 1)
    assert set(result.conflict) == {(8, "upper", -1e-6), (4, "lower", 0)}


@pytest.mark.parametrize("seed", [46, 78, 154, 786], ids=["noise in the bounds", "tiny weights", "offset", "tiny rows"])
def test_awkward_data_are_cut_down_too(seed):
    p = planted(seed).p
    result = gx.wcp.solve(**p)
    assert_certificate(result, **p)
    normals = np.r_[np.eye(p["A"].shape[1]), sp.csr_array(p["A"]).toarray()]
    used = normals[np.r_[result.certificate.z, result.certificate.y] != 0]
    assert len(used) > 1 and np.linalg.matrix_rank(used, 1e-12) == len(used) - 1 and "cut down" not in result.message


def test_time_that_runs_out_leaves_the_verdict_and_says_so(monkeypatch):
    honest = conflict.reduced

    def late(problem, claim, control, monitor):
        monkeypatch.setattr(type(monitor.ledger), "clock", inf)
        monkeypatch.setattr(conflict.path, "plain_step", None)  # no step may be taken
        return honest(problem, claim, control, monitor)

    monkeypatch.setattr(conflict, "reduced", late)
    result = gx.wcp.solve(**CROWDED, clock_time_limit=1e6)
    assert_certificate(result, **CROWDED)
    assert len(result.conflict) > 7 and "could not be cut down in the time allowed" in result.message


def test_a_conflict_that_stays_large_is_called_so(monkeypatch):
    monkeypatch.setattr(conflict._Shortest, "_offer", lambda self, y: False)
    assert "could not be cut down, so" in gx.wcp.solve(**CROWDED).message


def test_a_long_message_only_counts_the_equalities():
    chain = np.diff(np.eye(20), axis=0)
    result = gx.wcp.solve(chain, 0, 0, [2] + [None] * 19, [9] * 19 + [1])
    assert "x_l[0]" in result.message and "x_u[19]" in result.message and len(result.conflict) == 21
    assert result.message.count("[") == 2 and result.message.endswith(", given 19 of the equalities.")


@pytest.mark.parametrize(
    "p", [{"A": SHOP}, {"A": SHOP.values, "c_names": SHOP.index, "x_names": ("mugs", "plates")}], ids=["frame", "names"]
)
def test_names(p):
    result = pickle.loads(pickle.dumps(gx.wcp.solve(**p, **LIMITS)))
    assert set(result.conflict) == {("kiln", "upper", 10), ("orders", "lower", 8), ("plates", "lower", 0)}
    assert [bound.name for bound in result.conflict if not bound.is_row] == ["plates"]
    assert "kiln <= 10" in result.message and "orders >= 8" in result.message


def test_given_names_come_before_labels_and_labels_that_only_count_are_none():
    message = gx.wcp.solve(SHOP.reset_index(drop=True), **LIMITS, x_names=["a", "b"]).message
    assert "c_u[0]" in message and "b >= 0" in message


def test_crossed_bounds_are_a_conflict():
    result = gx.wcp.solve(SHOP, x_l=[0, 2], x_u=1)
    assert result.conflict == [("plates", "lower", 2), ("plates", "upper", 1)] and "of plates" in result.message
    assert gx.wcp.solve(SHOP, c_u=1, x_l=0).conflict is None


@pytest.mark.parametrize("names", [["one"], "abc", 3, {"a", "b", "c"}])
def test_names_that_do_not_fit_are_refused(names):
    with pytest.raises(gx.InputError, match=r"c_names must .* for each row"):
        gx.wcp.solve(SHOP.values, c_u=1, c_names=names)
