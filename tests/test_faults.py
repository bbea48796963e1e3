"""Memory that runs short, libraries that fail, and the statuses that say so."""

import subprocess
import sys
import textwrap

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends import memory
from galahad_xp.backends.detect import HOST
from galahad_xp.backends.factorizations import choice, plans, superlu
from galahad_xp.core.timing import Ledger
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.linalg.symmetric import SymmetricSystem
from support.conditions import assert_blls_optimal, saddle_matrix
from support.problems import fit, polytope, saddle


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
def test_under_a_memory_cap_a_solver_iterates_or_refuses_with_the_estimate():
    script = """
        import resource
        import numpy as np, scipy.sparse as sp, galahad_xp as gx

        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 1_500_000_000,) * 2)
        rng, n = np.random.default_rng(0), 40_000
        rows = np.arange(2 * n).repeat(5)
        A = sp.csr_array((rng.standard_normal(rows.size), (rows, rng.integers(n, size=rows.size))))
        H, J = A.T @ A + sp.eye_array(n), sp.eye_array(10, n)
        assert gx.blls.solve(A, np.ones(2 * n), 0).success
        result = gx.sbls.solve(H, J, None, np.ones(n + 10))
        assert result.success and result.preconditioner == 3
        for call in (lambda: gx.sbls.factorize(H, J), lambda: gx.blls.solve(A, np.ones(2 * n), 0, method="interior")):
            try:
                call()
            except gx.FactorizationError as error:
                print(error.status.name, error)
    """
    run = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("OUT_OF_MEMORY") == run.stdout.count("would need about") == 2


def fail(*arguments):
    raise gx.FactorizationError("broken")


def test_if_every_library_fails_least_squares_goes_on_without(monkeypatch):
    for plan in (plans.SparsePlan, plans.DensePlan):
        monkeypatch.setattr(plan, "factorize", fail)
    monkeypatch.setattr("galahad_xp.lsq.systems.sparse.SparseSystem.is_full", False)
    A, b = fit(0, 300, 150, sparse=True)
    assert_blls_optimal(gx.blls.solve(A, b, 0), A, b, 0)
    for call in (lambda: gx.sllsb.solve(A, b, method="interior"), lambda: gx.wcp.solve(**polytope())):
        with pytest.raises(gx.FactorizationError) as caught:
            call()
        assert caught.value.status == gx.Status.FACTORIZATION_FAILED


def test_a_failed_update_leaves_no_stale_factors():
    H, A, _, rhs = saddle()
    factors = gx.sbls.factorize(H, A, perturb_to_make_definite=False)
    expected = factors.solve(rhs)
    with pytest.raises(gx.InputError):
        factors.update(H=H[:3])
    assert np.array_equal(factors.solve(rhs), expected)
    with pytest.raises(gx.FactorizationError):
        factors.update(H=-H)
    with pytest.raises(gx.FactorizationError, match="update again"):
        factors.solve(rhs)
    assert factors.status < 0 and factors.update(H=H).solve(rhs) == pytest.approx(expected)


def noisy_factors(monkeypatch):
    factors = gx.sbls.factorize(*saddle()[:2])
    monkeypatch.setattr(plans.Factors, "solve", property(lambda self: lambda B: self[0](B).round(1)))
    factors.solve(saddle()[3])


def failed_analysis(monkeypatch):
    rslab = pytest.importorskip("rslab")
    monkeypatch.setattr(rslab, "analyze", lambda *arguments, **keywords: int("broken"))
    choice.OPTIONAL["rslab"].Rslab(sp.eye_array(3, format="csr"))


def no_memory(monkeypatch):
    monkeypatch.setattr(memory, "allowance", lambda: 1e6)
    gx.sbls.factorize(np.eye(1100) + 1, np.ones((1, 1100)))


CANCELLING = {"preconditioner": -1, "find_basis_by_transpose": False, "check_basis": False}
PROVOKED = {
    1: lambda _: gx.sbls.factorize(np.eye(2), np.ones((2, 2))),
    0: lambda _: gx.blls.solve(*fit()),
    -1: no_memory,
    -3: lambda _: gx.blls.solve([], []),
    -4: lambda _: gx.blls.solve(*fit(), 1, 0),
    -5: lambda _: gx.wcp.solve([[1]], 1, 2, -1, 0),
    -7: lambda _: gx.wcp.solve([[1, 1]], 0, 1, g=[1, 0]),
    -9: failed_analysis,
    -10: lambda patch: patch.setattr(plans.DensePlan, "factorize", fail) or gx.wcp.solve([[1]], 0, 1),
    -11: noisy_factors,
    -13: lambda _: gx.sbls.factorize(
        np.eye(5), [[2, -1, -2, -1, 0], [2, 0, -2, -1, 1], [2, 1, 2, -2, 2]], **CANCELLING
    ),
    -15: lambda _: gx.sbls.solve(np.zeros((2, 2)), [[1, 0]], None, [1, 1, 1]),
    -16: lambda _: gx.sbls.solve(*saddle(), preconditioner=1, stop_relative=1e-19),
    -17: lambda _: gx.blls.solve(*fit(), stop_d=0.0),
    -18: lambda _: gx.blls.solve(*fit(), maxit=0),
    -19: lambda _: gx.blls.solve(*fit(), cpu_time_limit=0),
    -20: lambda _: gx.sbls.factorize(-np.eye(2), [[1, 0]], perturb_to_make_definite=False),
    -26: lambda _: gx.sllsb.solve(*fit(), symmetric_linear_solver="abacus"),
    -78: lambda _: gx.blls.solve(*fit(), M=lambda v: v * np.nan),
    -82: lambda _: gx.blls.solve(*fit(), callback=lambda row: True),
}


@pytest.mark.parametrize("status", gx.Status, ids=lambda status: status.name)
def test_every_status_can_be_provoked(status, monkeypatch):
    try:
        outcome = PROVOKED[status](monkeypatch)
    except (gx.InputError, gx.FactorizationError) as error:
        outcome = error
    assert outcome.status is status and status.message


class PanicException(BaseException):
    """As Rust's bindings name it."""


@pytest.mark.parametrize("fault", [MemoryError, OverflowError, PanicException])
@pytest.mark.parametrize("name", choice.OPTIONAL)
def test_a_library_that_breaks_down_hands_over(monkeypatch, name, fault):
    def factorize(self, values):
        raise fault

    monkeypatch.setattr(getattr(choice.OPTIONAL[name], name.title()), "factorize", factorize)
    H, A, _, rhs = saddle(0, 110, 70, True)
    factors = gx.sbls.factorize(H, A, symmetric_linear_solver=name)
    assert factors.linear_solver != name
    assert saddle_matrix(H, A) @ factors.solve(rhs) == pytest.approx(rhs)


def test_memory_that_runs_out_everywhere_ends_in_advice(monkeypatch):
    def factorize(self, values):
        raise MemoryError

    for library in (superlu.SuperLU, superlu.PivotingSuperLU):
        monkeypatch.setattr(library, "factorize", factorize)
    monkeypatch.setattr(choice, "OPTIONAL", {})
    monkeypatch.setattr(choice, "DENSE_FALLBACK", 0)
    with pytest.raises(gx.FactorizationError, match="preconditioner='diagonal'") as caught:
        gx.sbls.factorize(*saddle(0, 110, 70, True)[:2])
    assert caught.value.status == gx.Status.OUT_OF_MEMORY


def test_qdldl_gives_no_stale_factors_after_a_zero_pivot():
    pytest.importorskip("qdldl")
    K, one = as_matrix(HOST, sp.csr_array([[0.0, 1], [1, 0]]), "K"), np.ones((2, 1))
    system = SymmetricSystem(K, "definite", "qdldl", Ledger())
    for diagonal in (2, 0):
        system.factorize(one, diagonal * one)
        assert system.solve(one) == pytest.approx(one / (diagonal + 1))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, workers are not forked")
def test_a_forked_worker_solves_after_its_parent():
    pytest.importorskip("rslab")
    script = """
        import multiprocessing
        import numpy as np, scipy.sparse as sp, galahad_xp as gx

        T = sp.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(16, 16))
        H = sp.kronsum(sp.kronsum(T, T), T)

        def job():
            factors = gx.sbls.factorize(H, sp.eye_array(10, 16**3))
            factors.solve(np.ones(16**3 + 10))
            return factors.linear_solver

        print(job())
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(job).get(60))
    """
    run = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True)
    assert run.stdout.split() == ["rslab", "superlu"], run.stderr


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_the_limit_of_a_batch_job_is_seen(tmp_path, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("5000\n")
    (tmp_path / "membership").write_text(line)
    assert memory.group_limit(str(tmp_path), str(tmp_path / "membership")) == 5000
