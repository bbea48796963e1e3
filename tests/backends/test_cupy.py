"""The CuPy and cuDSS adapters, on the stand-in."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.detect import named
from support.conditions import assert_blls_optimal, saddle_matrix
from support.cuda.arrays import TRAFFIC
from support.cuda.cudss import DirectSolver
from support.cuda.sparse import LinearOperator
from support.problems import fit, saddle

H, A, _, RHS = saddle(0, 110, 70, sparse=True)
K = saddle_matrix(H, A)


def test_cudss_is_used_only_if_the_probe_finds_it(double):
    assert double.factorize(H, A).linear_solver == ("cudss" if double.with_cudss else "superlu")
    assert double.factorize(H, A, symmetric_linear_solver="superlu").linear_solver == "superlu"
    if not double.with_cudss:
        with pytest.raises(gx.InputError, match="not available"):
            double.factorize(H, A, symmetric_linear_solver="cudss")


def test_the_plan_outlives_new_values_and_narrower_right_hand_sides(cudss):
    factors = cudss.factorize(H, A)
    assert K @ cudss.solve(factors, np.c_[RHS, RHS, RHS]) == pytest.approx(np.c_[RHS, RHS, RHS])
    TRAFFIC.clear()
    factors.update(H=cudss.put(2 * H))
    assert saddle_matrix(2 * H, A) @ cudss.solve(factors, RHS) == pytest.approx(RHS)
    assert TRAFFIC["plans"] == 0


def test_a_silent_failure_of_cudss_is_noticed_and_nothing_leaks(cudss):
    cudss.factorize(H, A)
    DirectSolver.failures = 1
    factors = cudss.factorize(H, A)
    assert factors.linear_solver == "superlu" and K @ cudss.solve(factors, RHS) == pytest.approx(RHS)
    gc.collect()
    assert DirectSolver.alive == 0


def test_every_fallback_solves_on_the_device(double):
    backend = named("cupy")
    matrix, ones = (
        backend.sparse(*(double.put(V) for V in (H.tocoo().data, *H.tocoo().coords)), H.shape),
        double.put(np.ones((110, 1))),
    )
    for plan in backend.plans(matrix, "indefinite", "auto"):
        for _ in range(2):
            assert H @ double.get(plan.factorize(ones, 0 * ones).solve(ones)) == pytest.approx(1)
    assert plan.name == "superlu_pivoting"


@pytest.mark.parametrize("count", [1, 3])
def test_a_silent_failure_of_cholesky_is_noticed(double, count):
    with pytest.raises(gx.FactorizationError):
        named("cupy").cholesky(double.put(-np.eye(2)[:, :, None].repeat(count, axis=2)))
    assert named("cupy").cholesky(double.put(np.zeros((0, 0, count))))("nothing") == "nothing"


def test_a_singular_basis_is_an_error(double):
    backend = named("cupy")
    with pytest.raises(gx.FactorizationError, match="singular"):
        backend.lu(backend.diagonal_matrix(double.put(np.array([[1.0], [0.0]]))), "auto")


def test_cupyx_operators_go_in_and_come_out(double):
    operator = double.factorize(H, A).as_operator()
    assert isinstance(operator, LinearOperator) and K @ double.get(operator.matvec(double.put(RHS))) == pytest.approx(
        RHS
    )
    M, b = fit()
    products = double.operator(M)
    given = LinearOperator(M.shape, products.matvec, products.rmatvec, dtype=float)
    assert_blls_optimal(double.fetch(gx.blls.solve(given, b, 0)), M, b, 0)


def test_a_device_leans_to_the_methods_without_factorizations(double):
    n = 100_000
    M, b = sp.csr_array(2 * sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)), np.sin(np.arange(n + 1.0))
    assert gx.blls.solve(M, b, 0).nfacts > 0
    for result in (double.blls(M, b, 0), double.sllsb(M, b, cohort=np.arange(n) // 5)):
        assert result.success and result.nfacts == 0


def test_the_memory_allowed_follows_the_device(double, monkeypatch):
    monkeypatch.setattr(type(named("cupy").device), "mem_info", (1000, 2000))
    assert named("cupy").memory() == 500
