"""Success, no solution, or neither."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import gmres

import galahad_xp as gx
from support.conditions import saddle_matrix

ways = pytest.mark.parametrize("preconditioner", ["exact", "diagonal", "block"])


def chain(n, row, value=0.0):
    """Its first variable is held at 0 and its last at 1. `row` is one more constraint."""
    H = sp.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    A = sp.csr_array(np.r_[np.eye(n)[[0, -1]], [row * np.eye(n)[0]]])
    return H, A, np.r_[np.random.default_rng(0).standard_normal(n), 0, 1, value]


@ways
@pytest.mark.parametrize("n", [10, 200])
@pytest.mark.parametrize("row", [0, 1], ids=["empty", "repeated"])
def test_a_row_without_terms_is_measured_by_the_whole(on, preconditioner, n, row):
    H, A, rhs = chain(n, row, 3e-16)
    result = on.sbls(H, A, None, rhs, preconditioner=preconditioner)
    assert result.success and saddle_matrix(H, A) @ result.xy == pytest.approx(rhs, abs=1e-8)
    with pytest.raises(gx.FactorizationError, match=r"row [02] of A depends on others.* by 0\.0001"):
        on.sbls(H, A, None, chain(n, row, 1e-4)[2], preconditioner=preconditioner)


@pytest.mark.parametrize("n", [10, 200])
def test_a_penalty_hides_no_conflict(n):
    H, A, rhs = chain(n, 1, 0.25)
    H[4, 4] = rhs[4] = 1e30
    with pytest.raises(gx.FactorizationError, match=r"by 0\.25"):
        gx.sbls.solve(H, A, rhs=rhs)


@pytest.mark.parametrize("n", [10, 200])
def test_a_right_hand_side_that_is_all_rounding_proves_nothing(n):
    H, A, rhs = chain(n, 1, 0.5)
    factors, consistent = gx.sbls.factorize(H, A), chain(n, 1)[2]
    assert abs(factors.solve(1e-15 * rhs)).max() < 1e-13 and factors.status == gx.Status.ILL_CONDITIONED
    factors.solve(consistent)
    assert factors.status == gx.Status.RANK_DEFICIENT


@pytest.mark.parametrize("n", [10, 200])
def test_a_preconditioner_never_raises(n):
    H, A, rhs = chain(n, 1, 0.5)
    K, exact, rough = saddle_matrix(H, A), gx.sbls.factorize(H, A), gx.sbls.factorize(H, A, preconditioner="diagonal")
    assert (K @ (exact.as_operator() @ rhs))[:n] == pytest.approx(rhs[:n])
    assert np.isfinite(rough.solve(rhs)).all() and rough.status == gx.Status.SINGULAR
    xy, info = gmres(K, consistent := chain(n, 1)[2], M=rough.as_operator(), rtol=1e-10)
    assert info == 0 and K @ xy == pytest.approx(consistent, abs=1e-8)


@pytest.mark.parametrize("angle", [1e-5, 1e-6, 1e-8, 1e-10])
def test_rows_that_are_only_close_have_a_solution(angle):
    result = gx.sbls.solve(np.eye(3), [[1, 0, 1], [1, angle, 1]], rhs=[0, 0, 0, 1, 2])
    assert result.status in (gx.Status.SUCCESS, gx.Status.ILL_CONDITIONED)
    if result.success or angle >= 1e-6:
        assert result.x == pytest.approx([0.5, 1 / angle, 0.5], rel=1e-2)


def test_moments_give_the_best_point_and_factors_warn():
    A, rhs = np.vander(np.linspace(0, 1, 40), 10, increasing=True).T, np.eye(50)[41]
    right = np.linalg.lstsq(A, rhs[40:], rcond=1e-15)[0]
    result = gx.sbls.solve(np.eye(40), A, rhs=rhs)
    assert result.status == gx.Status.ILL_CONDITIONED and result.x == pytest.approx(right, abs=1e-4 * abs(right).max())
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        assert gx.sbls.factorize(np.eye(40), A).solve(rhs) == pytest.approx(result.xy)


@pytest.mark.parametrize("noise", [0, 1e-2])
@pytest.mark.parametrize("sites", [50, 300])
def test_a_smooth_kernel_has_no_null_vector(sites, noise):
    rng = np.random.default_rng(0)
    points = rng.random((sites, 2))
    H, values = np.exp(-((points[:, None] - points) ** 2).sum(-1)), np.sin(3 * points[:, 0]) * points[:, 1]
    result = gx.sbls.solve(H, np.ones((1, sites)), rhs=np.r_[values + noise * rng.standard_normal(sites), 0])
    assert not (noise and result.success) and result.norm_residual < 1e-5 + 5 * noise


@pytest.mark.parametrize("n", [6, 200])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_flat_direction_of_h(n, sign):
    """A chain that nothing holds in place has a solution only if the forces on it balance."""
    step = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    H, A, rhs = sign * step.T @ step, step.tocsr()[[2]], np.r_[1.0, np.zeros(n - 2), -1, 0.5]
    result = gx.sbls.solve(H, A, rhs=rhs)
    assert result.success and result.inertia is None and saddle_matrix(H, A) @ result.xy == pytest.approx(rhs, abs=1e-8)
    with pytest.raises(gx.FactorizationError, match=r"of \[H, A'\] depends on others.* by 0\.5"):
        gx.sbls.solve(H, A, rhs=rhs + 0.5 * np.eye(n + 1)[0])


def test_a_tiny_entry_of_h_makes_no_rows_dependent():
    A = np.array([[1.0, 1, 0, 0, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [0, 0, 1, 0, 1]])
    H, rhs = np.diag([1e-30, 1, 1, 1, 1]), np.arange(9.0)
    result = gx.sbls.solve(H, A, rhs=rhs)
    assert result.success and result.xy == pytest.approx(np.linalg.solve(saddle_matrix(H, A), rhs))


def test_nearly_twin_rows_are_judged_on_the_final_answer():
    rng, n = np.random.default_rng(3), 200
    H, A = np.diag(rng.uniform(1, 2, n)) + 0.01, rng.standard_normal((3, n))
    A[2] = A[0] + 1e-9 * rng.standard_normal(n)
    assert gx.sbls.solve(H, A, rhs=np.r_[rng.standard_normal(n), A @ rng.standard_normal(n)]).norm_residual < 1e-6


def test_a_computed_inverse_is_symmetric_enough():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    S = (Q * np.geomspace(1, 1e-5, 20)) @ Q.T
    x = gx.sbls.solve(np.linalg.inv(S), np.ones((1, 20)), rhs=np.eye(21)[20]).x
    assert x == pytest.approx(S.sum(axis=1) / S.sum(), abs=1e-6)
