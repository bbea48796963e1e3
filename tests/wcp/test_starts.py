"""Plain Newton steps: from nothing, from a point, and from an earlier result."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from support.conditions import assert_centred, assert_certificate
from support.problems import polytope

inf = np.inf


def cuts(seed=0, m=120, n=12):
    rng = np.random.default_rng(seed)
    return {"A": rng.standard_normal((m, n)), "c_u": rng.uniform(0.01, 1, m), "x_l": -1, "x_u": 1}


def flows(parts, k=6):
    """On so many separate grids, each of which has one balance too many."""
    step = np.diff(np.eye(k), axis=0)
    A = sp.csr_array(sp.block_diag([np.r_[np.kron(step, np.eye(k)), np.kron(np.eye(k), step)].T] * parts))
    supply = A @ np.random.default_rng(0).uniform(0.1, 0.5, A.shape[1])
    return {"A": A, "c_l": supply, "c_u": supply, "x_l": 0, "x_u": 2}


def blocked():
    """x0 + x1 <= 0 holds both at zero."""
    p = cuts(1, 30, 6)
    return p | {"A": np.r_[[[1.0, 1, 0, 0, 0, 0]], p["A"]], "c_u": np.r_[0, p["c_u"]], "x_l": np.r_[0, 0, [-1.0] * 4]}


def assert_plain(result, p, most):
    assert_centred(result, **p)
    assert {row.method for row in result.history} == {"newton"} and result.iter <= most


def test_a_set_with_an_interior_needs_no_other_method(on):
    result = on.wcp(**cuts())
    assert_plain(result, cuts(), 7)
    assert result.nfacts == result.iter


@pytest.mark.parametrize("parts", [1, 3, 12])
def test_dependent_rows_are_found_by_the_same_factors_if_they_are_few(parts):
    result = gx.wcp.solve(**flows(parts))
    assert_plain(result, flows(parts), 6)
    assert np.count_nonzero(result.c_stat == 4) == parts and not (result.y_l + result.y_u)[result.c_stat == 4].any()
    assert not result.x_constant.any() and (result.nfacts == result.iter) == (parts < 12)


@pytest.mark.parametrize("parts", [1, 12])
def test_dependent_rows_that_barely_conflict_are_not_overlooked(parts):
    p = flows(parts)
    p["c_l"] = p["c_u"] = p["c_u"] + 1e-9 * (np.arange(len(p["c_u"])) == 0)
    assert gx.wcp.solve(**p).status == gx.Status.INFEASIBLE


@pytest.mark.parametrize("p", [cuts(), flows(1), polytope()], ids=["cuts", "flows", "mixed"])
def test_the_answer_is_a_start_of_one_step(on, p):
    cold = on.wcp(**p)
    assert_plain(on.wcp(**p, x0=cold.x), p, 1)
    assert_plain(on.wcp(**p, start=on.call(gx.wcp.solve, **p)), p, 1)


@pytest.mark.parametrize("depth", [0, 0.02])
@pytest.mark.parametrize("how", ["start", "x0"])
def test_cutting_planes(how, depth):
    p, rng = cuts(), np.random.default_rng(1)
    last, warm, cold = gx.wcp.solve(**p), 0, 0
    for _ in range(8):
        cut = rng.standard_normal(12)
        p |= {"A": np.r_[p["A"], [cut]], "c_u": np.r_[p["c_u"], cut @ last.x - depth]}
        last = gx.wcp.solve(**p, **{how: last if how == "start" else last.x})
        assert_plain(last, p, 5)
        warm, cold = warm + last.iter, cold + gx.wcp.solve(**p).iter
    assert warm < 0.7 * cold


def test_a_sweep_on_a_flat_set_keeps_its_proofs(on):
    last = on.call(gx.wcp.solve, **blocked())
    for bound in (0.3, 0.05, 0.0, 0.9):
        p = blocked() | {"x_u": np.r_[[1.0] * 5, bound]}
        last = on.call(gx.wcp.solve, **p, start=last)
        assert_plain(on.fetch(last), p, 4)
        assert (last.x_implicit, last.c_implicit) == (2, 1)


@pytest.mark.parametrize("bound", [1e-7, 0.5, inf, -0.1])
def test_a_proof_does_not_outlive_its_bound(bound):
    start, p = pickle.loads(pickle.dumps(gx.wcp.solve(**blocked()))), blocked()
    p["c_u"][0] = bound
    result = gx.wcp.solve(**p, start=start)
    (assert_certificate if bound < 0 else assert_centred)(result, **p)
    assert bound < 0 or result.x_implicit == 0


def test_a_start_from_another_matrix_or_from_a_failure_does_no_harm():
    p = blocked() | {"A": cuts(2, 31, 6)["A"]}
    for start in gx.wcp.solve(**blocked()), gx.wcp.solve(**p | {"c_u": -9}):
        assert gx.wcp.solve(**p, start=start).x == pytest.approx(gx.wcp.solve(**p).x, abs=1e-6)


def test_a_start_brings_its_target():
    p = cuts() | {"g": np.arange(12.0)}
    start = gx.wcp.solve(**p)
    result = gx.wcp.solve(**p, start=start)
    assert_plain(result, p, 1)
    assert result.mu_final_target_max == start.mu_final_target_max


def test_a_start_that_does_not_fit_is_refused():
    start = gx.wcp.solve(**cuts())
    for p, said in (
        (cuts(m=100) | {"start": start}, "120 rows .* pass x0=start.x"),
        (cuts(n=11) | {"start": start}, "12 variables"),
        (cuts() | {"start": start.x}, "pass a point as x0"),
        (cuts() | {"start": start, "x0": start.x}, "x0 must not be given"),
    ):
        with pytest.raises(gx.InputError, match=said):
            gx.wcp.solve(**p)
