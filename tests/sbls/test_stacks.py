"""Many small dense systems in one call."""

import numpy as np
import pytest

import galahad_xp as gx


def stack(*shape, n=6, m=3):
    rng = np.random.default_rng(0)
    H, A, C = (rng.standard_normal((*shape, *ends)) for ends in [(n, n), (m, n), (m, m)])
    return H + H.mT, A, C @ C.mT, rng.standard_normal((*shape, n + m))


def test_a_stack_is_solved_in_its_shape(on):
    H, A, C, rhs = stack(2, 4)
    result = on.sbls(np.tril(H), A, C, rhs)
    assert result.success and result.status.shape == (2, 4) and result.nfacts == 1
    assert result.xy == pytest.approx(np.linalg.solve(np.block([[H, A.mT], [A, -C]]), rhs[..., None])[..., 0])
    assert np.array_equal(np.concatenate([result.x, result.y], axis=-1), result.xy)


def test_a_matrix_may_be_shared():
    H, A, _, rhs = stack(5)
    expected = np.array([gx.sbls.solve(one, A[0], rhs=rhs[0]).xy for one in H])
    assert gx.sbls.solve(H.tolist(), A[0], rhs=rhs[0]).xy == pytest.approx(expected)


def test_each_system_has_its_own_status(on):
    H, A, _, rhs = stack(7)
    A[1:3, 2], rhs[1, -1] = A[1:3, 0], rhs[1, -3]  # a repeated row that agrees, and one that does not
    A[3, 0], rhs[3, -3] = 0, 0
    H[4], A[4, :, 0] = np.diag([0, 1, 1, 1, 1, 1]), 0  # nothing holds the first variable
    A[5, 2] = A[5, 0] + 1e-5 * A[5, 2]
    A[6, 2] = A[6, 0] + 1e-9 * A[6, 2]
    result = on.sbls(H, A, None, rhs)
    assert result.status.tolist() == [0, 0, -15, 0, -15, 0, -16] and not result.success
    assert result.message.startswith("3 of 7 systems failed") and np.isfinite(result.xy).all()
    residual = (np.block([[H, A.mT], [A, np.zeros((7, 3, 3))]]) @ result.xy[..., None])[..., 0] - rhs
    assert abs(residual[[0, 1, 3]]).max() < 1e-10 and abs(residual[5]).max() < 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rhs": np.ones((9, 5))}, r"rhs must have shape \(\.\.\., 9\)"),
        ({"A": np.ones((4, 3, 6))}, "do not broadcast"),
        ({"H": np.triu(np.ones((5, 6, 6)))}, r"H\[0\] is neither symmetric"),
        ({"H": np.full((5, 6, 6), np.nan)}, "finite"),
        ({"preconditioner": "block"}, "preconditioner has no use with a stack"),
        ({"x0": np.ones((5, 9))}, "x0 has no use"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(gx.InputError, match=message):
        gx.sbls.solve(**dict(zip(["H", "A", "C", "rhs"], stack(5), strict=True)) | change)
