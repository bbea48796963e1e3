"""Systems as finite-element and control codes assemble them: singular, noisy, with penalties, or in a hidden band."""

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.detect import HOST
from galahad_xp.backends.factorizations import choice
from galahad_xp.backends.factorizations.banded import ReorderedBandPlan
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.linalg.saddle import CondensedForm
from galahad_xp.sbls.dependence import Constraints
from support.conditions import saddle_matrix
from support.problems import laplacian, saddle


def enclosed_flow(cells=14, noise=0.0):
    """Flow between the cells of a closed grid. The pressure is known only up to a constant."""
    step, one = sp.eye_array(cells - 1, cells) - sp.eye_array(cells - 1, cells, k=1), sp.eye_array(cells)
    A = sp.vstack([sp.kron(step, one), sp.kron(one, step)]).T.tocsr()
    rng, (m, n) = np.random.default_rng(0), A.shape
    A = A + noise * sp.random_array(A.shape, density=4 / n, rng=rng)
    H = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return H, A, np.r_[rng.standard_normal(n), np.zeros(m)]


def assert_solved(H, A, xy, rhs):
    assert saddle_matrix(H, A) @ xy == pytest.approx(rhs, abs=1e-10 * np.abs(rhs).max())


@pytest.mark.parametrize("noise", [0.0, 1e-17])
def test_a_pressure_null_space_is_found_in_the_first_factors(on, noise, monkeypatch):
    monkeypatch.setattr(Constraints, "remove_dependent", lambda self: pytest.fail("A was searched"))
    H, A, rhs = enclosed_flow(noise=noise)
    factors = on.factorize(H, A)
    assert (factors.status, factors.rank, factors.perturbed) == (1, A.shape[0] - 1, False)
    assert factors.linear_solver != "superlu_pivoting"
    xy = on.solve(factors, rhs)
    assert_solved(H, A, xy, rhs)
    assert np.count_nonzero(xy[H.shape[0] :] == 0) >= 1  # that of the removed row


@pytest.mark.parametrize("cells", [4, 14])
def test_rounding_is_no_conflict_and_a_conflict_has_a_size(on, cells):
    H, A, rhs = enclosed_flow(cells)
    factors, n = on.factorize(H, A), H.shape[0]
    rhs[n:] = 1e-17 * np.random.default_rng(1).standard_normal(A.shape[0])
    assert_solved(H, A, on.solve(factors, rhs), rhs)
    rhs[n] += 0.25
    with pytest.raises(gx.FactorizationError, match=r"conflicts with theirs by 0\.25") as caught:
        on.solve(factors, rhs)
    assert caught.value.status == gx.Status.SINGULAR


@pytest.mark.parametrize("penalty", [1e12, 1e30])
@pytest.mark.parametrize("preconditioner", ["exact", "diagonal", "band"])
def test_a_penalty_hides_no_row(on, penalty, preconditioner):
    H, rng = laplacian(10).toarray(), np.random.default_rng(0)
    A, xy = rng.standard_normal((3, 100)), rng.standard_normal(103)
    H[range(10), range(10)] += penalty
    result = on.sbls(H, A, None, saddle_matrix(H, A) @ xy, preconditioner=preconditioner)
    assert result.success
    assert result.xy == pytest.approx(xy, abs=1e-4)


def horizon(steps, states):
    """Linear dynamics with a dense cost at each step. All the states come first, and then all the inputs."""
    rng, inputs = np.random.default_rng(0), states // 2
    costs = [np.cov(rng.standard_normal((k, 3 * k))) for k in (states, inputs)]
    H = sp.block_diag([sp.kron(sp.eye_array(steps), cost) for cost in costs], format="csr")
    moves = sp.kron(sp.eye_array(steps, k=-1), rng.standard_normal((states, states)) / states)
    pushes = sp.kron(sp.eye_array(steps), rng.standard_normal((states, inputs)))
    A = sp.hstack([moves - sp.eye_array(steps * states), pushes], format="csr")
    return H, A, rng.standard_normal(sum(A.shape))


def test_a_band_is_found_after_reordering():
    rng, n = np.random.default_rng(0), 3000
    band = sp.diags_array([1.0] * 20 + [50.0] + [1.0] * 20, offsets=range(-20, 21), shape=(n, n), format="csr")
    order = rng.permutation(n)
    H, rhs = sp.csr_array(band[order][:, order]), rng.standard_normal(n)
    plan = next(choice.plans(as_matrix(HOST, H, "H"), "definite", "auto"))
    assert isinstance(plan, ReorderedBandPlan)
    assert H @ plan.factorize(np.ones((n, 1)), np.zeros((n, 1))).solve(rhs[:, None])[:, 0] == pytest.approx(rhs)


@pytest.mark.parametrize(
    "system",
    [lambda: horizon(60, 24), lambda: saddle(0, 200, 60), lambda: (enclosed_flow()[0], enclosed_flow()[1][1:])],
    ids=["horizon", "dense", "short rows"],
)
def test_the_constraints_are_condensed_into_a_definite_matrix(system):
    H, A = system()[:2]
    factors, rhs = gx.sbls.factorize(H, A), np.cos(np.arange(sum(A.shape)))
    assert_solved(H, A, factors.solve(rhs), rhs)
    assert isinstance(factors._inner._saddle, CondensedForm)


def test_many_right_hand_sides_are_solved_in_chunks(monkeypatch):
    monkeypatch.setattr("galahad_xp.sbls.preconditioner._CHUNK", 1)
    H, A, _ = enclosed_flow()
    rhs = saddle_matrix(H, A) @ np.random.default_rng(0).standard_normal((sum(A.shape), 19))
    assert_solved(H, A, gx.sbls.solve(H, A, rhs=rhs).xy, rhs)


@pytest.mark.parametrize(("name", "number"), [("identity", 1), ("exact", 2), ("diagonal", 3), ("band", 4)])
def test_a_preconditioner_has_a_name(name, number):
    H, A, _, rhs = saddle()
    assert gx.sbls.solve(H, A, rhs=rhs, preconditioner=name).preconditioner == number
    assert gx.sbls.Control(preconditioner=name) == gx.sbls.Control(preconditioner=number)


def test_a_wrong_name_and_a_missing_side_are_explained():
    H, A, _, rhs = saddle()
    with pytest.raises(gx.InputError, match="diagonal"):
        gx.sbls.solve(H, A, rhs=rhs, preconditioner="jacobi")
    with pytest.raises(gx.InputError, match="rhs is missing"):
        gx.sbls.solve(H, A, rhs)
