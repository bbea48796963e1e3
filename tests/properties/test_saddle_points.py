import numpy as np
import pytest
from hypothesis import event, given
from hypothesis import strategies as st

import galahad_xp as gx
from support.conditions import saddle_matrix
from support.strategies import saddles, seeds, storages


def assert_solved(p, solution, tolerance=1e-8):
    K = saddle_matrix(p["H"], p["A"], p["C"])
    assert np.abs(K @ solution - p["rhs"]).max() <= tolerance * np.abs(p["rhs"]).max() + 1e-10 * np.abs(solution).max()


@given(saddles(), storages, st.sampled_from([0, 1, 2, 3]))
def test_a_consistent_system_is_solved(p, stored, form):
    assert_solved(p, gx.sbls.solve(**p | {"H": stored(np.tril(p["H"])), "A": stored(p["A"])}, factorization=form).xy)


@given(saddles(digits=8), st.sampled_from([1, 3, 4, 11, 12, -1, -2]))
def test_success_is_never_false(p, choice):
    result = gx.sbls.solve(**p, preconditioner=choice)
    if result.success:
        assert_solved(p, result.xy, 1e-6)


@given(saddles(digits=8), st.sampled_from([1, 3, 4, 11, 12, -1, -2]), seeds)
def test_success_is_never_false_in_extreme_units(p, choice, rng):
    n, units = len(p["H"]), 10.0 ** rng.integers(-8, 9, sum(p["A"].shape))
    K = units * saddle_matrix(p["H"], p["A"], p["C"]) * units[:, None]
    try:
        result = gx.sbls.solve(np.tril(K[:n, :n]), K[n:, :n], -K[n:, n:], units * p["rhs"], preconditioner=choice)
    except gx.FactorizationError:
        return
    event(result.status.name)
    if result.success:
        assert_solved(p, units * result.xy, 1e-6)


@given(saddles(), seeds)
def test_any_right_hand_side_is_solved_or_refused(p, rng):
    p["rhs"] = rng.standard_normal(p["rhs"].shape)
    try:
        assert_solved(p, gx.sbls.solve(**p).xy)
    except gx.FactorizationError:
        assert np.linalg.cond(saddle_matrix(p["H"], p["A"], p["C"])) > 1e10


@given(saddles(digits=8), st.integers(-100, 100), seeds)
def test_units_and_order_change_nothing(p, power, rng):
    (m, n), whole = p["A"].shape, 10.0**power
    order, units = np.r_[rng.permutation(n), n + rng.permutation(m)], 10.0 ** rng.integers(-8, 9, n + m)
    K = (whole * units * saddle_matrix(p["H"], p["A"], p["C"]) * units[:, None])[order][:, order]
    result = gx.sbls.solve(np.tril(K[:n, :n]), K[n:, :n], -K[n:, n:], (whole * units * p["rhs"])[order])
    assert_solved(p, units * result.xy[np.argsort(order)])


@given(saddles())
def test_a_batch_equals_its_columns(p):
    solution = gx.sbls.solve(**p | {"rhs": np.outer(p["rhs"], [1, 0, 1e-30])}).xy
    assert_solved(p, solution[:, 0]), assert_solved(p, 1e30 * solution[:, 2])
    assert solution[:, 1] == pytest.approx(0, abs=0)


def test_dependent_rows_do_not_loosen_the_stopping_test():
    A, units = np.c_[[-0.13, -0.54, -0.75, -0.31, 0.2]], 10.0 ** np.array([-6, 5, -5, -3, -7, 5])
    p = {"H": np.eye(1), "A": A, "C": None, "rhs": saddle_matrix(np.eye(1), A, None) @ [-0.44, 0, 0, -0.56, 0, 0]}
    K = units * saddle_matrix(p["H"], A, None) * units[:, None]
    result = gx.sbls.solve(K[:1, :1], K[1:, :1], rhs=units * p["rhs"], preconditioner="identity")
    assert result.success
    assert_solved(p, units * result.xy)


def test_a_tiny_entry_of_h_does_not_loosen_the_constraints():
    A = np.array([[-2.0, -1, -2, -2, -1, 1, 2], [-2, -2, 0, 2, 1, -1, -1]])
    rhs = np.array([-2.449487, -2.359362, 0.115285, 2.537597, 1.268818, -1.268826, -1.326728, 3.372776, -2.516848])
    p = {"H": np.diag(np.geomspace(1, 1e-8, 7)), "A": A, "C": None, "rhs": rhs}
    result = gx.sbls.solve(**p, preconditioner=12)
    assert result.success and result.iter
    assert_solved(p, result.xy)
