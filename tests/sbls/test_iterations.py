"""MINRES with the block preconditioner, the caller's G and x0, and what limits an iteration."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

import galahad_xp as gx
from galahad_xp.backends import aggregation
from galahad_xp.backends.detect import HOST
from galahad_xp.linalg.multigrid import Multigrid
from support.conditions import saddle_matrix
from support.problems import laplacian, saddle

with_amg = pytest.mark.skipif(not importlib.util.find_spec("pyamg"), reason="the extra amg is not installed")


def cavity(k, mass=0.0, viscosity=1.0):
    """Stokes flow in a closed square, whose pressure is known only up to a constant."""
    step = sp.eye_array(k, k - 1) - sp.eye_array(k, k - 1, k=-1)
    along, across = step.T @ step, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k))
    H = viscosity * sp.block_diag([sp.kronsum(along, across), sp.kronsum(across, along)], format="csr")
    A = sp.hstack([sp.kron(sp.eye_array(k), step), sp.kron(step, sp.eye_array(k))], format="csr")
    rhs = np.r_[np.random.default_rng(0).standard_normal(H.shape[0]), np.zeros(k * k)]
    return sp.csr_array(H + mass * sp.eye_array(H.shape[0])), A, rhs


def assert_solved(result, H, A, rhs, most, C=None):
    K = sp.block_array([[sp.csr_array(H), A.T], [A, None if C is None else -C]])
    assert result.success and result.iter <= most
    assert (
        abs(K @ result.xy - rhs).max(axis=0)
        <= 2e-9 * abs(rhs).max(axis=0) + 1e-14 * (abs(K) @ abs(result.xy)).max(axis=0)
    ).all()


def assert_by_minres(result):
    assert (result.preconditioner, result.nfacts, result.rank, result.inertia) == (6, 0, None, None)
    assert {row.method for row in result.history} == {"minres"}


@with_amg
@pytest.mark.parametrize("k", [24, 72])
@pytest.mark.parametrize(("mass", "viscosity"), [(0, 1), (0, 1e9), (0.1, 1), (1, 0.01)], ids=str)
def test_with_multigrid_the_steps_do_not_grow(k, mass, viscosity):
    H, A, rhs = cavity(k, mass, viscosity)
    assert_solved(result := gx.sbls.solve(H, A, rhs=rhs, preconditioner="block"), H, A, rhs, 95)
    assert_by_minres(result)


@with_amg
def test_multigrid_finds_the_units_of_the_unknowns():
    H, A, rhs = cavity(40)
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-1, 1, H.shape[0]))
    H, A = units @ H @ units, A @ units
    assert_solved(gx.sbls.solve(H, A, rhs=rhs, preconditioner="block"), H, A, rhs, 80)


@with_amg
@pytest.mark.parametrize("viscosity", [1, 0], ids=["on H", "on S"])
def test_minres_proves_a_conflict(viscosity):
    H, A, rhs = cavity(30, 1 - viscosity, viscosity)
    rhs[-1] = 0.25
    with pytest.raises(gx.FactorizationError, match=r"no solution.* by 0\.25"):
        gx.sbls.solve(H, A, rhs=rhs, preconditioner="block", maxit=400)


@with_amg
def test_multigrid_runs_on_every_back_end(on):
    H, A, rhs = cavity(16)
    rhs = np.c_[rhs, 0 * rhs, 1e-200 * np.r_[rhs[::-1][256:], rhs[-256:]]]
    assert_solved(result := on.sbls(H, A, None, rhs, preconditioner="block"), H, A, rhs, 70)
    assert_by_minres(result)


@with_amg
@pytest.mark.parametrize("kind", ["definite", "singular", "indefinite", "in pieces", "diagonal"])
def test_a_cycle_is_symmetric_and_definite(kind):
    L = laplacian(22)
    K = {
        "definite": L,
        "singular": L - sp.diags_array(L.sum(axis=1)),
        "indefinite": L - 0.3 * sp.eye_array(484),
        "in pieces": sp.kron(sp.eye_array(242), [[0.1, -0.1], [-0.1, 0.1]]),
        "diagonal": sp.eye_array(484),
    }[kind]
    with HOST.quiet():
        M = Multigrid(HOST.from_host(sp.csr_array(K)))(np.eye(484))
    assert abs(M - M.T).max() < 1e-11 * abs(M).max()
    assert np.linalg.eigvalsh(M)[0] > 1e-3 and abs(M).max() < 1e3


def test_without_the_extra_the_blocks_are_diagonal(monkeypatch):
    monkeypatch.setattr(aggregation, "is_available", lambda: False)
    monkeypatch.setattr(Multigrid, "__init__", lambda *_: pytest.fail("PyAMG was used"))
    H, A, rhs = cavity(16)
    assert_solved(gx.sbls.solve(H, A, rhs=rhs, preconditioner="block"), H, A, rhs, 500)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_minres_takes_any_signs_and_operators(on, sparse, sign):
    H, A, C, rhs = saddle(0, 20, 8, sparse, with_c=True)
    expected = np.linalg.solve(saddle_matrix(sign * H, A, C), rhs)
    for given in (sign * H, A, C), map(on.operator, (sign * H, A, C)):
        assert_by_minres(result := on.sbls(*given, rhs, preconditioner="block"))
        assert result.success and result.xy == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator, lambda M: lambda v: M @ v], ids=["matrix", "op", "map"])
def test_exact_blocks_take_three_steps(form):
    H, A, _, rhs = saddle()
    M_H = np.linalg.inv(H)
    result = gx.sbls.solve(H, A, rhs=rhs, M_H=form(M_H), M_S=form(np.linalg.inv(A @ M_H @ A.T)))
    assert_solved(result, H, A, rhs, 3)
    assert_by_minres(result)


def test_one_block_may_be_given_with_operators():
    H, A, rhs = cavity(20)
    assert_solved(gx.sbls.solve(*map(aslinearoperator, (H, A)), rhs=rhs, M_H=splu(H.tocsc()).solve), H, A, rhs, 60)


def test_h_may_have_empty_rows():
    L, one = laplacian(16), sp.eye_array(256)
    H, A, rhs = sp.block_diag([L, 0 * one], format="csr"), sp.hstack([one, -one], format="csr"), np.cos(np.arange(768))
    assert_solved(gx.sbls.solve(H, A, rhs=rhs, preconditioner="block"), H, A, rhs, 600)


def test_operators_in_single_precision_stop_at_their_rounding():
    H, A, rhs = (M.astype(np.float32) for M in cavity(12))
    result = gx.sbls.solve(*map(aslinearoperator, (H, A)), rhs=rhs, preconditioner="block")
    assert result.success and result.iter < 300 and result.norm_residual < 1e-4


def test_a_penalty_hides_no_row_from_minres():
    H, A, rhs = cavity(20)
    penalty = 1e30 * (np.arange(760) % 60 == 0)
    H, rhs = H + sp.diags_array(penalty), rhs + np.r_[penalty, np.zeros(400)]
    result = gx.sbls.solve(H, A, rhs=rhs, preconditioner="block")
    assert result.success and result.x == pytest.approx(gx.sbls.solve(H, A, rhs=rhs).x, abs=1e-6)


def test_minres_goes_on_past_one_small_eigenvalue():
    H, A, rhs = cavity(8)
    C, rhs[-1] = 1e-7 * sp.eye_array(64), 1e-5
    assert_solved(gx.sbls.solve(H, A, C, rhs, preconditioner="block"), H, A, rhs, 1000, C)


def test_the_callers_g_serves_an_operator(on):
    H, A, rhs = cavity(10)
    G = sp.csr_array(H + 0.01 * sp.eye_array(180))
    assert_solved(result := on.sbls(on.operator(H), A, None, rhs, G=G), H, A, rhs, 8)
    assert result.preconditioner == 5 and result.history[0].method == "projected_cg"
    factors = on.factorize(H, A, G=G)
    assert saddle_matrix(G, A) @ on.solve(factors.update(H=on.put(3 * H)), rhs) == pytest.approx(rhs)
    assert saddle_matrix(2 * G, A) @ on.solve(factors.update(G=on.put(2 * G)), rhs) == pytest.approx(rhs)


@pytest.mark.parametrize("preconditioner", ["block", "diagonal", "exact"])
def test_x0_is_the_start(preconditioner):
    H, A, rhs = cavity(10)
    cold = gx.sbls.solve(H, A, rhs=rhs, preconditioner=preconditioner)
    x0 = np.r_[cold.x, cold.y + 1]  # another solution
    again = gx.sbls.solve(H, A, rhs=rhs, preconditioner=preconditioner, x0=x0)
    assert again.iter == 0 and np.array_equal(again.xy, x0) and again.xy is not x0
    near = gx.sbls.solve(H, A, rhs=rhs, preconditioner=preconditioner, x0=x0 * (1 + 1e-6))
    assert_solved(near, H, A, rhs, 0.7 * cold.iter)


@pytest.mark.parametrize("preconditioner", ["block", "diagonal"])
def test_limits_and_the_progress_bar(preconditioner, capsys):
    H, A, rhs = cavity(10)

    def solve(**options):
        result = gx.sbls.solve(H, A, rhs=rhs, preconditioner=preconditioner, **options)
        return result.status.name, result.iter

    assert solve(maxit=3) == solve(maxit_pcg=3) == solve(maxit=3, maxit_pcg=1) == ("ITERATION_LIMIT", 3)
    assert solve(clock_time_limit=0) == solve(cpu_time_limit=0) == ("TIME_LIMIT", 0)
    assert solve(callback=lambda row: row.iter == 2 and row.x.shape == rhs.shape) == ("STOPPED_BY_CALLBACK", 2)
    assert solve(stop_relative=1e-3)[1] < solve()[1] > solve(stop_absolute=1e-3)[1]
    assert solve(stop_relative=1e-19, maxit=5000)[0] == "ILL_CONDITIONED"
    solve(progress=True, maxit=7)
    assert "7it" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"preconditioner": "block"}, {"preconditioner": "identity"}], ids=str)
def test_an_operator_that_fails_has_its_status(options):
    H, A, _, rhs = saddle(0, 70, 8)
    calls = iter(range(10**6))
    operator = sp.linalg.LinearOperator(H.shape, lambda v: H @ v * (1 if next(calls) < 40 else np.nan), dtype=float)
    result = gx.sbls.solve(operator, A, rhs=rhs, **options)
    assert result.status == gx.Status.EVALUATION_FAILED and np.isfinite(result.xy).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"M_H": -np.eye(14)}, "positive definite"),
        ({"M_S": np.eye(5)}, r"M_S must have shape \(6, 6\)"),
        ({"M_H": np.eye(14), "preconditioner": "diagonal"}, "M_H goes with"),
        ({"G": np.eye(14), "M_S": np.eye(6)}, "M_S goes with"),
        ({"G": np.eye(14), "D": np.ones(14)}, "only one"),
        ({"preconditioner": "given"}, "needs the argument G"),
        ({"preconditioner": "block", "factorization": 2}, "factorization has no use"),
        ({"x0": np.ones(14)}, r"x0 .* shape \(20,\)"),
        ({"H": aslinearoperator(np.eye(14))}, "operator needs G"),
        ({"A": aslinearoperator(np.eye(6, 14))}, "preconditioner='block'"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(gx.InputError, match=message):
        gx.sbls.solve(**dict(zip(["H", "A", "C", "rhs"], saddle(), strict=True)) | given)


def test_factorize_refuses_what_only_an_iteration_can_use():
    for options in {"preconditioner": "block"}, {"maxit": 3}, {"progress": True}:
        with pytest.raises(gx.InputError, match=r"belongs to sbls\.solve"):
            gx.sbls.factorize(*saddle()[:2], **options)
