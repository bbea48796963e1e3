"""Libraries, updates, and matrices that are singular or have the wrong inertia."""

import pickle
import subprocess
import sys
from copy import deepcopy

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.factorizations import choice, superlu
from support.conditions import dense, saddle_matrix
from support.problems import laplacian, saddle, scattered

sizes = pytest.mark.parametrize(("n", "m", "sparse"), [(14, 6, False), (600, 350, True)], ids=["dense", "sparse"])


def assert_solves(on, factors, H, A, C, rhs):
    assert saddle_matrix(H, A, C) @ on.solve(factors, rhs) == pytest.approx(rhs, abs=1e-9 * np.abs(rhs).max())


@pytest.mark.parametrize("library", [name for name in choice.available() if name != "banded"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_every_library(on, library, diagonal):
    H, A, C, rhs = saddle(0, 110, 70, True, True)
    H = sp.diags_array(H.diagonal()) if diagonal else H
    factors = on.factorize(H, A, C, symmetric_linear_solver=library)
    assert factors.linear_solver == library
    assert_solves(on, factors, H, A, C, np.c_[rhs, rhs[::-1]])


def test_a_band_matrix_goes_to_lapack():
    A = sp.eye_array(300, 301) - sp.eye_array(300, 301, k=1)
    assert gx.sbls.factorize(sp.eye_array(301), A).linear_solver == "banded"


@pytest.mark.parametrize(
    ("name", "nearest"), [("MA57", {"rslab", "superlu"}), ("sytr", {"dense"}), ("sils", {"qdldl", "superlu"})]
)
def test_galahads_names_map_to_the_nearest_library(name, nearest):
    H, A, _, _ = saddle(0, 110, 70, True)
    assert gx.sbls.factorize(H, A, symmetric_linear_solver=name).linear_solver in nearest
    assert gx.sbls.factorize(H, A, preconditioner=1, definite_linear_solver=name).linear_solver in nearest


def test_an_unknown_library_is_refused():
    with pytest.raises(gx.InputError, match="superlu") as caught:
        gx.sbls.factorize(*saddle()[:2], symmetric_linear_solver="ma99")
    assert caught.value.status == gx.Status.UNKNOWN_SOLVER


@pytest.mark.parametrize("fault", ["raises", "nonsense", "nan"])
def test_a_faulty_library_gives_way_to_the_next(monkeypatch, fault):
    def factorize(self, values):
        raise gx.FactorizationError("broken")

    pivoting = superlu.SuperLU.solve
    monkeypatch.setattr(superlu.PivotingSuperLU, "solve", pivoting)
    if fault == "raises":
        monkeypatch.setattr(superlu.SuperLU, "factorize", factorize)
    else:
        monkeypatch.setattr(superlu.SuperLU, "solve", lambda self, B: B[::-1] * (np.nan if fault == "nan" else 1))
    H, A, C, rhs = saddle(0, 110, 70, True)
    factors = gx.sbls.factorize(H, A, symmetric_linear_solver="superlu")
    assert factors.linear_solver != "superlu"
    assert saddle_matrix(H, A, C) @ factors.solve(rhs) == pytest.approx(rhs)


@sizes
@pytest.mark.parametrize("form", [1, 2, 3])
def test_update(on, n, m, sparse, form):
    H, A, C, rhs = saddle(0, n, m, sparse, with_c=form != 3)
    H = sp.diags_array(H.diagonal()) if form == 1 else H
    factors = on.factorize(H, A, C, factorization=form)
    assert_solves(on, factors.update(H=on.put(2 * H)), 2 * H, A, C, rhs)
    assert_solves(on, factors.update(A=on.put(-3 * A)), 2 * H, -3 * A, C, rhs)
    assert_solves(on, factors.update(H=on.put(5 * H), new_h=0), 2 * H, -3 * A, C, rhs)
    H, A, C, _ = saddle(1, n, m, sparse, with_c=True)  # other patterns
    assert_solves(on, factors.update(*map(on.put, (H, A, C))), H, A, C, rhs)


def test_update_analyses_only_when_told(monkeypatch):
    H, A, _, _ = saddle(0, 110, 70, True)
    factors, analyses, plans = gx.sbls.factorize(H, A), [], choice.plans
    monkeypatch.setattr(choice, "plans", lambda *arguments: analyses.append(1) or plans(*arguments))
    factors.update(H=2 * H, A=2 * A)
    assert not analyses
    factors.update(H=H, new_h=2)
    assert analyses


def test_the_factors_keep_their_own_copies():
    H, A, _, rhs = saddle()
    factors, expected = gx.sbls.factorize(H, A), np.linalg.solve(saddle_matrix(H, A), rhs)
    H[:], A[:] = 0, 0
    assert factors.solve(rhs) == pytest.approx(expected)


@sizes
@pytest.mark.parametrize("options", [{}, {"factorization": 3}, {"remove_dependencies": False}], ids=str)
def test_dependent_rows(on, n, m, sparse, options):
    H, A, _, _ = saddle(0, n, m, sparse)
    A = sp.vstack([sp.csr_array(A), scattered(np.random.default_rng(0), 4, m, 2) @ sp.csr_array(A)], format="csr")
    A = A if sparse else A.toarray()
    factors, rhs = on.factorize(H, A, **options), saddle_matrix(H, A).sum(axis=1)
    assert (factors.status, factors.rank, factors.rank_def, factors.perturbed) == (1, m, True, False)
    assert_solves(on, factors, H, A, None, rhs)
    rhs[-1] += 0.01
    with pytest.raises(gx.FactorizationError) as caught:
        on.solve(factors, rhs)
    assert caught.value.status == gx.Status.SINGULAR


@sizes
@pytest.mark.parametrize("form", [2, 3])
def test_the_wrong_inertia_is_mended_or_refused(on, n, m, sparse, form):
    H, A, _, rhs = saddle(0, n, m, sparse)
    with pytest.warns(RuntimeWarning, match=r"another system.*sbls\.solve"):
        factors = on.factorize(-H, A, factorization=form)
    assert factors.perturbed
    assert_solves(on, factors, factors.perturbation * np.eye(n) - dense(H), A, None, rhs)
    with pytest.raises(gx.FactorizationError) as caught:
        on.factorize(-H, A, factorization=form, perturb_to_make_definite=False)
    assert caught.value.status == gx.Status.WRONG_INERTIA
    assert saddle_matrix(-H, A) @ on.sbls(-H, A, None, rhs, factorization=form).xy == pytest.approx(rhs)


def test_a_singular_h_is_no_fault_where_k_is_regular(on):
    L = laplacian(9)
    H, A = sp.block_diag([0 * L, sp.eye_array(81)], format="csr"), sp.hstack([L, -sp.eye_array(81)], format="csr")
    factors = on.factorize(H, A)
    assert not factors.perturbed
    assert_solves(on, factors, H, A, None, np.arange(243.0))


def test_a_singular_k_is_never_solved_with_noise(on):
    H, A = np.diag([1.0, 0, 0]), np.array([[1.0, 1, 1]])
    with pytest.raises(gx.FactorizationError) as caught:
        on.factorize(H, A, perturb_to_make_definite=False)
    assert caught.value.status == gx.Status.SINGULAR
    with pytest.raises(gx.FactorizationError):
        on.sbls(H, A, None, np.array([1.0, 1, 2, 0]))
    rhs = np.array([1.0, 2, 2, 0])
    assert saddle_matrix(H, A) @ on.sbls(H, A, None, rhs).xy == pytest.approx(rhs)


def test_no_constraints(on):
    H, _, _, rhs = saddle(m=0)
    assert on.solve(on.factorize(H, np.zeros((0, 14))), rhs) == pytest.approx(np.linalg.solve(H, rhs))


def test_affine_and_the_norm_of_the_residual(on):
    H, A, _, rhs = saddle()
    factors, padded = on.factorize(H, A, affine=True, get_norm_residual=True), np.r_[rhs[:14], np.zeros(6)]
    assert factors.norm_residual == -1
    assert on.solve(factors, rhs[:14]) == pytest.approx(np.linalg.solve(saddle_matrix(H, A), padded))
    assert 0 <= factors.norm_residual < 1e-12
    with pytest.raises(gx.InputError, match="affine"):
        on.solve(factors, rhs)


def test_refinement_can_be_turned_off(on):
    H, A, _, rhs = saddle(0, 110, 70, True)
    rough, fine = (on.factorize(H, A, get_norm_residual=True, itref_max=limit) for limit in (0, None))
    on.solve(rough, rhs), on.solve(fine, rhs)
    assert fine.norm_residual < rough.norm_residual / 100


def test_single_precision(on):
    H, A, _, rhs = (None if M is None else M.astype(np.float32) for M in saddle())
    solution = on.solve(on.factorize(H, A), rhs)
    assert solution.dtype == np.float32
    assert solution == pytest.approx(np.linalg.solve(saddle_matrix(H, A), rhs), rel=1e-5, abs=1e-6)


def test_many_dependent_rows_of_a_large_matrix():
    A = scattered(np.random.default_rng(0), 400, 700, 2)
    assert gx.sbls.factorize(sp.eye_array(700), sp.vstack([A, A[:-1] - A[1:]])).rank == 400


def test_an_update_may_lose_entries():
    H, A, _, rhs = saddle(0, 110, 70, True)
    factors, sparser = gx.sbls.factorize(H, A), sp.csr_array(sp.tril(H, -50) + 20 * sp.eye_array(110))
    whole = sparser + sp.tril(sparser, -1).T
    assert saddle_matrix(whole, A) @ factors.update(H=sparser).solve(rhs) == pytest.approx(rhs)


def test_a_tiny_entry_of_h_does_not_hide_the_constraints(on):
    H, A, rhs = np.diag([1, 1e-11]), np.array([[0.216, -0.601], [-0.254, 0.714]]), np.array([1.0, 1, 1, 1])
    assert_solves(on, on.factorize(H, A), H, A, None, rhs)


@pytest.mark.parametrize(("n", "m", "sparse"), [(14, 6, False), (200, 90, False), (200, 90, True)])
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("repeats", [0, 2])
def test_the_inertia_is_that_of_the_matrix_as_given(n, m, sparse, diagonal, repeats):
    H, A, _, _ = saddle(0, n, m, sparse)
    H, A = (np.diag(H.diagonal()) if diagonal else dense(H)) - 9.1 * np.eye(n), A[np.r_[:m, :repeats]]
    H, K = sp.csr_array(H) if sparse else H, saddle_matrix(H, A)
    values = np.linalg.eigvalsh(K)
    expected = (np.sum(values > 1e-10), np.sum(values < -1e-10), repeats)
    assert gx.sbls.solve(H, A, rhs=K.sum(axis=1)).inertia == expected
    with pytest.warns(RuntimeWarning, match="was added"):
        assert gx.sbls.factorize(H, A).inertia == expected
    assert gx.sbls.factorize(H, A, preconditioner="identity").inertia is None


@pytest.mark.filterwarnings("ignore:.* was added to the diagonal")
@pytest.mark.parametrize("needed", [1e-7, 0.013, 40.0])
def test_the_correction_is_within_twice_the_least_and_starts_from_the_last(needed):
    H, A, _, _ = saddle()
    Z = np.linalg.svd(A)[2][6:].T
    H = H - np.linalg.eigvalsh(Z.T @ H @ Z)[0] * np.eye(14)
    factors = gx.sbls.factorize(H - needed * np.eye(14), A)
    assert needed < factors.perturbation < 2.03 * needed
    for change in 1.1, 0.7, 1e-2:
        before, needed = factors._ledger.factorizations, change * needed
        assert needed < factors.update(H=H - needed * np.eye(14)).perturbation < 2.03 * needed
        assert factors._ledger.factorizations - before <= (5 if change > 0.5 else 9)
    assert not factors.update(H=H + np.eye(14)).perturbed


@pytest.mark.filterwarnings("ignore:.* was added to the diagonal")
@pytest.mark.parametrize("options", [{}, {"preconditioner": -2}, {"D": np.arange(1.0, 111)}], ids=["H", "basis", "D"])
def test_factors_can_be_pickled(on, options):
    H, A, _, rhs = saddle(0, 110, 70, True)
    factors = on.factorize(-H, A, **options).update(H=on.put(-1.3 * H))
    is_stand_in = on.name.endswith("double")  # its arrays cannot be pickled
    copy = deepcopy(factors) if is_stand_in else pickle.loads(pickle.dumps(factors))
    assert (repr(copy), copy.inertia) == (repr(factors), factors.inertia)
    assert on.solve(copy, rhs) == pytest.approx(on.solve(factors, rhs))
    assert on.solve(copy.update(A=on.put(2 * A)), rhs) == pytest.approx(on.solve(factors.update(A=on.put(2 * A)), rhs))


@pytest.mark.parametrize("repeats", [0, 300])
@pytest.mark.parametrize("sign", [1, -1])
def test_dense_columns_border_the_schur_complement(repeats, sign, monkeypatch):
    monkeypatch.setattr("galahad_xp.linalg.rank._WIDEST", 8)  # so that repeated rows must be found all at once
    rng, m = np.random.default_rng(0), 1200
    step = sp.eye_array(m, m - 1) - sp.eye_array(m, m - 1, k=-1)  # only the dense columns complete its rank
    A = sp.hstack([step, 1 + rng.random((m, 2))], format="csr")[np.r_[:m, :repeats]]
    H, xy = sp.diags_array(np.r_[np.ones(m), sign * 1e-3]), rng.standard_normal(sum(A.shape))
    result = gx.sbls.solve(H, A, None, rhs := np.r_[H @ xy[: m + 1] + A.T @ xy[m + 1 :], A @ xy[: m + 1]])
    assert result.success and result.norm_residual < 1e-10 * abs(rhs).max() and result.rank == m
    assert result.nfacts <= 10 and result.factorization_real < 20 * m
    assert gx.sbls.factorize(abs(H), A).factorization == 1


def test_the_advice_for_memory_names_what_is_left_to_try(monkeypatch):
    monkeypatch.setattr("galahad_xp.backends.memory.allowance", lambda: 1e6)
    with pytest.raises(gx.FactorizationError, match="preconditioner='block'") as caught:
        gx.sbls.solve(np.eye(1100), np.eye(1100) + 1, rhs=np.ones(2200), preconditioner="diagonal")
    assert "diagonal" not in str(caught.value)


@pytest.mark.skipif(sys.platform != "linux" or "rslab" not in choice.OPTIONAL, reason="it takes Linux and rslab")
@pytest.mark.parametrize("stacks", [1.3, 2.2])
def test_an_analysis_leaves_a_capped_address_space_to_the_factors(stacks):
    script = f"""if True:
        import resource, scipy.sparse as sp
        from galahad_xp.backends import memory
        from galahad_xp.backends.factorizations import rslab

        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + int({stacks} * 2**32),) * 2)
        before = memory.address_space()
        rslab._analysed(sp.diags_array([2.0, -1], offsets=[0, 1], shape=(70000, 70000), format="csr"), "metis", 0)
        assert memory.address_space() > 0.7 * before
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
