"""The shapes of a batch, and the forms of a fit that must be refused."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import galahad_xp as gx
from support import forms
from support.problems import fit, laplacian

A, B = fit(o=7, n=4)
rng = np.random.default_rng(0)


@pytest.mark.parametrize("seed", range(48))
def test_combinations_on_every_back_end(on, seed):
    solver, form, given, problems = forms.combination(seed)
    forms.assert_each_optimal(forms.solve(on, solver, form, given), form, given["axis"], problems)


def test_a_stack_broadcasts_with_b(on):
    As, bs = rng.standard_normal((2, 1, 7, 4)), rng.standard_normal((3, 7))
    result = on.sllsb(As, bs, w=np.abs(bs))
    assert (result.x.shape, result.r.shape, result.y.shape, result.status.shape) == (
        (2, 3, 4),
        (2, 3, 7),
        (2, 3, 1),
        (2, 3),
    )
    assert result.x[1, 2] == pytest.approx(gx.sllsb.solve(As[1, 0], bs[2], w=abs(bs[2])).x)


def test_a_masked_entry_has_the_weight_zero():
    cube = np.ma.masked_array(rng.standard_normal((2, 7, 3)), rng.random((2, 7, 3)) < 0.2)
    cube.data[cube.mask] = np.inf
    result, seen = gx.blls.solve(A, cube, 0, w=np.arange(7), axis=1), ~cube.mask[1, :, 2]
    assert result.success and np.array_equal(np.isnan(result.r), cube.mask)
    assert result.x[1, :, 2] == pytest.approx(gx.blls.solve(A[seen], cube.data[1, seen, 2], 0, w=np.arange(7)[seen]).x)


def test_a_problem_with_no_observation_does_not_spoil_the_others(on):
    result = on.sllsb(A, np.c_[B, np.nan * B], w=np.c_[np.ones(7), np.zeros(7)])
    assert result.success and result.obj[1] == 0 and result.x[:, 0] == pytest.approx(gx.sllsb.solve(A, B).x)


@pytest.mark.parametrize("solver", ["blls", "sllsb"])
@pytest.mark.parametrize(("matrix", "shape", "wanted"), [(A, (7, 3, 0), (4, 3, 0)), (np.ones((0, 7, 4)), (7,), (0, 4))])
def test_an_empty_batch_gives_an_empty_result(on, solver, matrix, shape, wanted):
    result = getattr(on, solver)(matrix, np.ones(shape))
    assert result.success and result.x.shape == result.x_stat.shape == wanted and result.obj.size == 0
    assert "0 of 0" in repr(result)


def test_a_sparse_gram_matrix(on):
    G, floor = laplacian(9), np.sin(np.arange(81) / 5)
    result = on.fetch(on.call(gx.blls.solve_gram, G, np.zeros(81), floor))
    assert result.success and result.r is None and np.abs(np.minimum(result.x - floor, G @ result.x)).max() < 1e-10


def test_single_precision_caps_still_reach_their_total(on):
    result = on.sllsb(np.eye(10, dtype=np.float32), np.arange(10, dtype=np.float32), x_u=0.1)
    assert result.success and result.x == pytest.approx(0.1)


def test_a_table_of_rows_is_paired_by_its_columns():
    frame, rows = pd.DataFrame(A, index=list("abcdefg")), pd.DataFrame([B, B], columns=list("abcdefg"))
    assert gx.blls.solve(frame, rows, 0, axis=1).x.shape == (2, 4)
    with pytest.raises(gx.InputError, match=r"b\.columns differs from A\.index"):
        gx.blls.solve(frame, rows.iloc[:, ::-1], 0, axis=1)


def test_a_printed_result_says_what_happened():
    one, many = repr(gx.blls.solve(np.eye(3), [3.0, -4, 1], 0)), repr(gx.blls.solve(np.eye(2), [[1, -3], [1, -4]], 0))
    assert "residual norm  4\n" in one and "1 of 3 variables" in one and "method         " in one
    assert "2 of 2 problems" in many and "0 to 5" in many


INDEFINITE = sp.csr_array(laplacian(9) - 0.5 * sp.eye_array(81))
REFUSED = [
    (lambda: gx.blls.solve(A, np.ones((3, 7))), "did you mean axis=1"),
    (lambda: gx.blls.solve(A, B, axis=1), "axis is 1"),
    (lambda: gx.blls.solve(np.ones((2, 7, 4)), np.ones((7, 2)), axis=0), "last axis"),
    (lambda: gx.blls.solve(np.ones((2, 7, 4)), np.ones((3, 7))), "does not broadcast"),
    (lambda: gx.blls.solve(np.ones((7, 7, 4)), np.ones((7, 7, 7))), "could be columns .* or rows"),
    (lambda: gx.blls.solve(A, np.ones((7, 4)), np.zeros((1, 4))), "one vector for all .* or one number for each"),
    (lambda: gx.blls.solve(A, np.ones((4, 7)), np.zeros((4, 1)), axis=1), "one vector for all .* or one number"),
    (lambda: gx.blls.solve(A, np.ones((7, 3, 3)), sigma=np.ones(3)), r"sigma must be a number or have shape \(3, 3\)"),
    (lambda: gx.blls.solve(A, np.ones((7, 2)), sigma=[1, -1]), r"sigma\[1\] is -1"),
    (lambda: gx.blls.solve(A, np.ones((7, 2)), [[0, 2]], 1), "in problem 1"),
    (lambda: gx.blls.solve(A, np.c_[B, np.nan * B], w=np.c_[0 * B, np.arange(7)]), r"b\[1, 1\] is nan"),
    (lambda: gx.blls.solve(A, 1j * B), "stack the real part above the imaginary part"),
    (lambda: gx.blls.solve(A, B, sigma=1, L=np.eye(3)), "L must have 4 columns"),
    (lambda: gx.blls.solve(np.ones((2, 7, 4)), B, symmetric_linear_solver="superlu"), "stack of matrices is dense"),
    (lambda: gx.blls.solve_gram(A, B), "G must be square"),
    (lambda: gx.blls.solve_gram([[1, 2], [2, 1]], [1, 1], 0, 1), "G must be positive semidefinite"),
    (lambda: gx.blls.solve_gram([[0, 1e-9], [1e-9, 1]], [1, 1], 0, 1), "G must be positive semidefinite"),
    (lambda: gx.blls.solve_gram([np.eye(2), -np.eye(2)], [1, 1], 0, 1), "G must be positive semidefinite"),
    (lambda: gx.blls.solve_gram(INDEFINITE, np.ones(81), 0, 1), "G must be positive semidefinite"),
    (lambda: gx.blls.solve_gram([[[1, 1], [0, 1]]], [1, 1]), "symmetric"),
    (lambda: gx.blls.solve_gram(aslinearoperator(np.eye(2)), [1, 1]), "needs its entries"),
    (lambda: gx.sllsb.solve(A, B, x_u=0.2), "x_u sums to 0.8 in cohort 0"),
    (lambda: gx.sllsb.solve(A, B, total=-1.0), "x_l sums to 0 in cohort 0"),
    (lambda: gx.sllsb.solve(A, B, total=[1, 2]), "total must be"),
    (lambda: gx.sllsb.solve(A, B, least_norm=True, crossover=False), "least_norm needs"),
    (lambda: gx.sllsb.solve(aslinearoperator(A), B, crossover=False), "not an operator"),
    (lambda: gx.sllsb.solve(aslinearoperator(A), B, just_feasible=True), "not an operator"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_work_says_why(call, message):
    with pytest.raises(gx.InputError, match=message):
        call()
