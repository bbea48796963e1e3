"""Constant variables, the ellipsoids, and the rounded set."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.core.timing import Ledger
from galahad_xp.wcp import shape
from support.problems import polytope

# x0 = x1 and x0 = -x1 hold both at zero, between their bounds. x2 + x3 <= 0 holds those on theirs.
BLOCKED = {
    "A": np.array([[1.0, -1, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0], [1, 0, 0, 0, 1, -1e-7]]),
    "c_l": np.array([0, 0, -np.inf, 0]),
    "c_u": np.zeros(4),
    "x_l": np.array([-1.0, -1, 0, 0, -1, -1]),
    "x_u": np.ones(6),
}


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_variable_that_is_zero_at_the_centre_need_not_be_constant(on, form):
    result = on.wcp(**BLOCKED | {"A": form(BLOCKED["A"])}, axes=True)
    assert result.x == pytest.approx(0, abs=1e-12) and list(result.x_stat) == [0, 0, -1, -1, 0, 0]
    assert list(result.x_constant) == [True] * 4 + [False] * 2
    assert abs(result.axes[:, 0]) == pytest.approx(np.array([0, 0, 0, 0, 1e-7, 1]) / 2**0.5, rel=1e-9, abs=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_axes_span_the_dikin_ellipsoid(on, sparse):
    p = polytope(1, 9, 12, sparse)
    result = on.wcp(**p, axes=True)
    rows, v = np.r_[np.eye(12), sp.csr_array(p["A"]).toarray()], np.r_[result.x, result.c]
    lower, upper = np.r_[p["x_l"], p["c_l"]], np.r_[p["x_u"], p["c_u"]]
    equal = lower == upper
    assert equal.any() and result.axes.shape == scipy.linalg.null_space(rows[equal]).shape
    scaled = np.concatenate([(rows @ result.axes)[~equal] / (v - bound)[~equal, None] for bound in (lower, upper)])
    assert scaled.T @ scaled == pytest.approx(np.eye(scaled.shape[1]), abs=1e-9)
    assert rows[equal] @ result.axes == pytest.approx(0, abs=1e-12)
    lengths = np.linalg.norm(result.axes, axis=0)
    assert result.axes.T @ result.axes == pytest.approx(np.diag(np.sort(lengths)[::-1] ** 2), abs=1e-12)


def test_a_point_has_no_axes_and_an_unbounded_set_none_to_give(on):
    assert on.wcp(np.ones((1, 2)), 2, None, None, 1, axes=True).axes.shape == (2, 0)
    assert on.wcp(np.ones((1, 2)), 2, None, 0, axes=True).axes is None
    assert on.wcp(np.ones((1, 2)), None, 2, 0).axes is None


def test_a_long_chain_is_found_constant_without_dense_factors():
    n = 20_000
    A = sp.eye_array(n - 1, n, format="lil") - sp.eye_array(n - 1, n, k=1)
    keep = np.arange(n - 1) != n // 2
    x_l, x_u = np.r_[0, -np.ones(n - 1)], np.r_[0, np.ones(n - 1)]
    result = gx.wcp.solve(sp.csr_array(A)[keep], 0, 0, x_l, x_u)
    assert np.array_equal(result.x_constant, np.arange(n) <= n // 2) and result.factorization_real < 10 * n


@pytest.mark.parametrize(("n", "order", "loose"), [(3000, 2, False), (20_000, 2, True), (1000, 3, False)])
def test_ill_conditioned_equalities_force_what_they_force(n, order, loose):
    """Differences of zero between fixed values leave only the last variable free, unless a value is left loose."""
    A, lower, upper = sp.eye_array(n, n + 1, format="csr"), np.zeros(n + 1), np.full(n + 1, 3.0)
    for _ in range(order):
        A = A[1:] - A[:-1]
    fixed = np.linspace(0, n - 1, order).astype(int)[: order - loose]
    lower[fixed] = upper[fixed] = 1 + fixed / n
    result = gx.wcp.solve(A, 0, 0, lower, upper)
    assert result.iter < 10 and np.array_equal(result.x_constant, lower == upper if loose else np.arange(n + 1) < n)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("apart", [1e-6, 1e-8])
def test_rows_that_nearly_agree_force_the_variable_in_which_they_differ(on, form, apart):
    rng = np.random.default_rng(0)
    a, x = rng.standard_normal(6), rng.uniform(0.2, 0.8, 6)
    A = np.array([a, 3.7 * (a + apart * np.eye(6)[0]), [1, 0, 0, 0, 0, -1]])
    assert list(on.wcp(form(A), A @ x, A @ x, 0, 1).x_constant) == [True, False, False, False, False, True]


def test_dependent_rows_that_are_kept_change_no_shape():
    p = BLOCKED | {name: np.r_[BLOCKED[name], 2 * BLOCKED[name][:1]] for name in ("A", "c_l", "c_u")}
    result = gx.wcp.solve(**p, axes=True, remove_dependencies=False)
    assert list(result.x_constant) == [True] * 4 + [False] * 2 and result.axes.shape == (6, 1)


def mean_axis(axes):
    return np.exp(np.log(np.linalg.norm(axes, axis=0)).mean())


def test_redundant_rows_do_not_move_the_largest_ellipsoid(on):
    """In a sheared cube it is the sheared ball."""
    rng = np.random.default_rng(0)
    T, extra = rng.standard_normal((8, 8)) * np.geomspace(1, 1e3, 8), rng.random((200, 8))
    A = np.r_[np.eye(8), -np.eye(8), extra / extra.sum(axis=1, keepdims=True)] @ np.linalg.inv(T)
    dikin, result = on.wcp(A, c_u=1, axes=True), on.wcp(A, c_u=1, axes="largest")
    assert (np.linalg.norm(A @ result.axes, axis=1) / (1 - A @ result.x)).max() == pytest.approx(1)
    assert mean_axis(result.axes) > 0.9 * abs(np.linalg.det(T)) ** (1 / 8) > 3 * mean_axis(dikin.axes)
    assert result.has_centre and (result.y_u < 0).all() and A.T @ result.y_u == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("d", [1, 2, 30])
def test_the_largest_ellipsoid_of_a_flat_simplex_is_its_ball(d):
    A = np.r_[np.ones((2, d + 1)), np.tile(np.eye(d + 1)[0], (50, 1))]
    result = gx.wcp.solve(A, [1, *[-np.inf] * 51], [np.inf, *[1] * 51], 0, axes="largest")
    assert result.axes.shape == (d + 1, d) and 0.9 < mean_axis(result.axes) * (d * (d + 1)) ** 0.5 <= 1 + 1e-9


@pytest.mark.parametrize("kind", [True, "largest"])
def test_the_rounded_set_is_the_set(on, kind):
    p = polytope(1, 9, 12)
    p["x_u"][3] = 1e6
    result = on.wcp(**p, axes=kind)
    B, h = map(on.get, result.rounded)
    lower, upper = np.r_[p["x_l"], p["c_l"]], np.r_[p["x_u"], p["c_u"]]
    assert (np.linalg.norm(B, axis=1) <= h + 1e-12).all() and len(h) < np.isfinite([lower, upper])[
        :, lower < upper
    ].sum()
    for u in np.random.default_rng(0).standard_normal((200, B.shape[1])):
        for share in (0.999, 1.001):
            x = result.x + share * result.axes @ u / np.max(B @ u / h)
            v = np.r_[x, p["A"] @ x]
            assert np.all((lower - 1e-9 <= v) & (v <= upper + 1e-9)) == (share < 1)


def test_axes_in_several_panels_are_the_same(monkeypatch):
    whole = gx.wcp.solve(**polytope(1, 9, 12), axes=True).axes
    monkeypatch.setattr(shape, "_PANEL", 2)
    assert abs(gx.wcp.solve(**polytope(1, 9, 12), axes=True).axes) == pytest.approx(abs(whole), abs=1e-9)


@pytest.mark.parametrize("stage", ["dikin", "largest", "principal"])
def test_the_axes_obey_the_time_limit(monkeypatch, stage):
    honest = getattr(shape.Shape, stage)

    def late(self, *arguments):
        monkeypatch.setattr(Ledger, "clock", np.inf)
        assert honest(self, *arguments) is None

    monkeypatch.setattr(shape.Shape, stage, late)
    result = gx.wcp.solve(**polytope(), axes="largest", clock_time_limit=1e6)
    assert result.status == gx.Status.TIME_LIMIT and result.axes is result.rounded is None and "axes" in result.message


@pytest.mark.parametrize(("more", "said"), [({"axes": "john"}, "'largest', not"), ({"g": 1}, "leave g out")])
def test_axes_that_cannot_be_had_are_refused(more, said):
    with pytest.raises(gx.InputError, match=said):
        gx.wcp.solve(**polytope() | {"axes": "largest"} | more)
