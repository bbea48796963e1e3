"""Every G in every form, against a dense K_G that is built here."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import galahad_xp as gx
from support.conditions import dense, saddle_matrix
from support.problems import in_scheme, laplacian, saddle

CHOICES = [0, 1, 2, 3, 4, 5, 11, 12, -1, -2]


def leading(choice, H, D, basis):
    n = len(H)
    outside = np.ones(n) if basis is None else 1.0 - np.isin(np.arange(n), basis)
    band = np.abs(np.subtract.outer(range(n), range(n))) <= 2
    in_22, in_11 = np.outer(outside, outside), np.outer(1 - outside, 1 - outside)
    return {
        1: np.eye(n),
        3: np.diag(np.maximum(H.diagonal(), 3.0)),
        4: H * band,
        5: np.diag(D),
        11: H * in_22,
        12: H * (1 - in_11),
        -1: np.diag(outside),
        -2: H * in_22,
    }.get(choice, H), outside if choice not in range(6) else np.ones(n)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("with_c", [False, True], ids=["C=0", "C"])
@pytest.mark.parametrize("form", [0, 1, 2, 3])
@pytest.mark.parametrize("choice", CHOICES)
def test_every_g_in_every_form(on, choice, form, with_c, sparse):
    n, m = (110, 70) if sparse else (14, 6)
    (H, A, C, rhs), D = saddle(0, n, m, sparse, with_c), np.linspace(1, 3, n)
    extra = {3: {"min_diagonal": 3.0}, 4: {"semi_bandwidth": 2}, 5: {"D": D}}.get(choice, {})
    factors = on.factorize(H, A, C, preconditioner=choice, factorization=form, **extra)
    G, perturbable = leading(choice, dense(H), D, None if factors.basis is None else on.get(factors.basis))
    K = saddle_matrix(G + factors.perturbation * np.diag(perturbable), A, C)

    assert on.solve(factors, rhs) == pytest.approx(np.linalg.solve(K, rhs), rel=1e-7, abs=1e-9)
    assert np.sum(np.linalg.eigvalsh(K) > 0) == n
    assert factors.status == 0 and factors.rank == m and factors.preconditioner == (choice or 2)
    assert not factors.perturbed or choice in (4, 12)
    applies = {1: choice in (1, 3, 5), 2: True, 3: not with_c}
    assert not form or factors.factorization == (form if applies[form] else 2)


H_EXAMPLE = np.array([[1.0, 0, 0], [0, 2, 0], [4, 0, 3]])
A_EXAMPLE, C_EXAMPLE = np.array([[2.0, 1, 0], [0, 1, 1]]), np.array([[0.0, 0], [1, 0]])


@pytest.mark.parametrize("scheme", ["coordinate", "sparse_by_rows", "packed"])
def test_the_example_of_the_specification(on, scheme):
    if scheme == "packed":
        H, C = (on.call(gx.matrix, "dense", M.shape, M[np.tril_indices(len(M))]) for M in (H_EXAMPLE, C_EXAMPLE))
        A = in_scheme(on, "dense", A_EXAMPLE)
    else:
        H, A, C = (in_scheme(on, scheme, M, base=1) for M in (H_EXAMPLE, A_EXAMPLE, C_EXAMPLE))
    factors = on.factorize(H, A, C, preconditioner=2)
    assert on.solve(factors, np.array([7.0, 4, 8, 2, 1])) == pytest.approx(np.ones(5))


@pytest.mark.parametrize(
    ("scheme", "val", "h", "c"),
    [
        ("diagonal", [1, 0, 3], [1, 0, 3], [1, 0]),
        ("scaled_identity", [2], 2, 2),
        ("identity", None, 1, 1),
        ("zero", None, 0, 0),
    ],
)
def test_diagonal_schemes(on, scheme, val, h, c):
    H, C = (gx.matrix(scheme, (order, order), val and val[:order]) for order in (3, 2))
    A = A_EXAMPLE if scheme != "zero" else np.r_[A_EXAMPLE, [[0, 0, 1]]]
    C = C if scheme != "zero" else gx.matrix("zero", (3, 3))
    K = saddle_matrix(h * np.eye(3), A, c * np.eye(len(A)))
    assert on.solve(on.factorize(H, A, C), K.sum(axis=1)) == pytest.approx(np.ones(len(K)))


def test_max_col_turns_the_schur_complement_down(on):
    H, A, _, _ = saddle(0, 110, 70, sparse=True)
    assert on.factorize(H, A, preconditioner=3, max_col=70).factorization == 1
    assert on.factorize(H, A, preconditioner=3, max_col=1).factorization == 2


@pytest.mark.parametrize("by_transpose", [True, False])
@pytest.mark.parametrize("library", ["superlu", "dense"])
def test_a_basis_is_found_where_the_large_entries_cancel(on, by_transpose, library):
    A = np.array([[2.0, -1, -2, -1, 0], [2, 0, -2, -1, 1], [2, 1, 2, -2, 2]])
    factors = on.factorize(
        np.eye(5), A, preconditioner=-1, find_basis_by_transpose=by_transpose, unsymmetric_linear_solver=library
    )
    assert np.linalg.matrix_rank(A[:, on.get(factors.basis)]) == 3


@pytest.mark.parametrize("with_c", [False, True], ids=["C=0", "C"])
@pytest.mark.parametrize("choice", CHOICES)
def test_projected_cg_solves_the_true_system(on, choice, with_c):
    H, A, C, rhs = saddle(1, 40, 15, True, with_c)
    rhs = np.c_[rhs, 0 * rhs, rhs[::-1]]
    result = on.sbls(H, A, C, rhs, preconditioner=choice, D=np.ones(40) if choice == 5 else None)
    assert result.success and (result.iter == 0) == (choice in (0, 2))
    assert result.xy == pytest.approx(np.linalg.solve(saddle_matrix(H, A, C), rhs), abs=1e-7)
    assert np.array_equal(np.r_[result.x, result.y], result.xy) and result.norm_residual < 1e-7


@pytest.mark.parametrize("choice", [11, 12, -2])
def test_a_tiny_entry_of_h_hides_no_constraint_from_projected_cg(on, choice):
    H, C = np.diag(np.logspace(0, -8, 4)), np.diag([1.0, 1, 0, 1, 0, 0])
    A = np.array([[3.0, 1, -2, 0], [-1, -1, -2, -2], [14, 2, -1, 11], [9, 1, -1, 7], [-8, -2, -1, -7], [4, 0, 2, 6]])
    xy = np.array([-1.2, -2.0, -1.5, -1.2, -2.1, -0.8, 1.1, 0.4, 0.1, -1.4])
    result = on.sbls(H, A, C, saddle_matrix(H, A, C) @ xy, preconditioner=choice)
    assert result.success and result.xy == pytest.approx(xy, abs=1e-7)


def test_projected_cg_reports_what_stops_it(on):
    H, A, _, rhs = saddle()
    assert on.sbls(H, A, None, rhs, preconditioner=1, maxit_pcg=1).status == gx.Status.ITERATION_LIMIT
    assert on.sbls(-H, A, None, rhs, preconditioner=1).status == gx.Status.WRONG_INERTIA
    assert on.sbls(H, A, None, rhs, preconditioner=1, callback=lambda row: True).status == gx.Status.STOPPED_BY_CALLBACK


def test_the_operator_preconditions_scipys_solvers():
    L = laplacian(10)
    H, A = sp.block_diag([sp.eye_array(100) + L / 10, 0.01 * sp.eye_array(100)]), sp.hstack([L, -sp.eye_array(100)])
    K, rhs, steps = saddle_matrix(H, A), np.ones(300), []
    M = gx.sbls.factorize(H, A, preconditioner=3).as_operator()
    x, info = scipy.sparse.linalg.gmres(K, rhs, M=M, rtol=1e-10, callback=steps.append, callback_type="pr_norm")
    assert info == 0 and len(steps) < 20 and K @ x == pytest.approx(rhs)
