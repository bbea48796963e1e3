"""What CLLS says of problems without a solution, of points that are none, and of bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import galahad_xp as gx
from support.awkward import awkward, faults

INF = np.inf
A, b = np.eye(3), np.array([1.0, 3, 2])
RISING = np.diff(A, axis=0)
SHARES = np.array([[1.0, 1, 0], [0, 1, 1], [1, 2, 1]])  # the last row is the sum of the others


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_an_empty_region_is_proved_so(on, method):
    c_l, c_u = np.array([1, 1, -INF]), np.array([INF, INF, 1.5])
    result = on.clls(A, b, SHARES, c_l, c_u, 0.0, method=method, c_names=["east", "west", "all"])
    y, z = result.certificate
    assert result.status == gx.Status.INFEASIBLE and (result.x >= 0).all()
    assert SHARES.T @ y + z == pytest.approx(0, abs=1e-12)
    assert y[y > 0] @ c_l[y > 0] + y[y < 0] @ c_u[y < 0] == pytest.approx(1) and (z >= 0).all()
    assert sorted(result.conflict) == [("all", "upper", 1.5), ("east", "lower", 1), ("west", "lower", 1)]
    assert "all <= 1.5" in result.message


def test_bad_problems_do_not_spoil_a_batch(on):
    """The second is empty, the third unbounded, and the fourth would be both."""
    C, linear = np.array([[1.0, 1], [2, 2]]), np.array([[1.0, 1, -1, -1]] * 2)
    c_u = np.array([[INF] * 4, [INF, 1, INF, 1]])
    result = on.clls(np.array([[1.0, -1]]), np.ones((1, 4)), C, np.array([1, -INF]), c_u, linear=linear)
    assert result.status.tolist() == [0, -5, -7, -5] and sorted(result.conflict) == [1, 3]
    assert result.x[:, 0] == pytest.approx([1, 0], abs=1e-12) and result.x[:, 2].sum() >= 1
    assert result.ray == pytest.approx(np.array([[0, 0, 1, 0]] * 2))
    assert result.message.startswith("3 of 4") and "In problem 1" in result.message


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_a_linear_program_and_its_ray(method):
    G, c, C = sp.csr_array((2, 2)), [1.0, 1], [[1.0, -2], [-1, 3]]
    assert gx.clls.solve_gram(G, c, C, c_u=[1, 1], method=method).x == pytest.approx([5, 2])
    result = gx.clls.solve_gram(G, c, C, c_u=[1, INF], x_l=0, method=method)
    assert result.status == gx.Status.UNBOUNDED
    assert C[0] @ result.ray <= 1e-12 and result.ray.min() >= 0 and result.ray.max() == 1


def test_a_gentle_fall_is_not_lost_far_out_on_its_ray():
    rng, n = np.random.default_rng(0), 40
    M, d = rng.integers(-3, 4, (2 * n, n)) * 1.0, np.r_[1.0, 2, 1, np.zeros(n - 3)]
    M[:, 0] -= M @ d
    for fall in 1e-2, 1e-3, 1e-4:
        c = M.T @ rng.standard_normal(2 * n) + fall * d
        result = gx.clls.solve_gram(M.T @ M, c, rng.random((5, n)), 1, x_l=0, method="interior")
        assert result.status == gx.Status.UNBOUNDED and result.ray == pytest.approx(d / 2)


@pytest.mark.parametrize("seed", [478, 1619, 2888, 6540, 6812, 7500, 9464, 9539])
def test_heavy_rows_and_huge_points_get_no_false_verdict(seed):
    case = awkward(seed, is_general=True)
    assert set(faults(case, case.solve())) <= {"", "none"}


def test_totals_that_disagree_in_the_last_digit_of_single_precision():
    totals = np.array([0.1, 0.6, 0.7], np.float32)
    result = gx.clls.solve(A.astype(np.float32), b.astype(np.float32), SHARES, totals, totals)
    assert result.success and result.x.dtype == np.float32
    assert result.c == pytest.approx(totals, abs=1e-6)
    assert not gx.clls.solve(A, b, SHARES, totals.astype(float), totals.astype(float)).success


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_limits_and_the_callback(method, capsys):
    def solve(**options):
        return gx.clls.solve(A, b, RISING, 0, x_l=1.5, method=method, **options)

    for options, status in ({"maxit": 0}, -18), ({"clock_time_limit": 0}, -19):
        assert (result := solve(**options)).status == status and (result.x >= 1.5).all()
    rows = []
    assert np.array_equal(solve(callback=rows.append, print_level=1).x, solve().x)
    assert rows[-1].x == pytest.approx([1.5, 2.5, 2.5]) and rows[-1].obj == pytest.approx(0.375)
    assert "primal" in capsys.readouterr().out
    assert method == "auto" or solve(callback=lambda row: True).status == gx.Status.STOPPED_BY_CALLBACK


def test_scipy_constraints_and_labels():
    parts = [LinearConstraint(sp.csr_array(RISING), 0), LinearConstraint(np.ones(3), 3, 3)]
    result = gx.clls.solve(A, b, parts, x_l=Bounds(0.2, 9))
    assert result.x == pytest.approx([0.2, 1.4, 1.4]) and result.c_stat.tolist() == [0, -1, 1]
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    frame = pd.DataFrame(A, columns=list("pqr"))
    named = gx.clls.solve(frame, b, pd.DataFrame([[1, 1, 0]], ["total"], list("pqr")), 3, x_u=1)
    assert sorted(named.conflict) == [("p", "upper", 1), ("q", "upper", 1), ("total", "lower", 3)]


def test_named_dimensions_of_c_are_matched_or_refused():
    named = pytest.importorskip("xarray", reason="`ci/test --all` installs xarray").DataArray
    library = named(A, dims=("t", "k"), coords={"k": list("pqr")})
    assert gx.clls.solve(library, b, named(RISING, dims=("row", "k")), 0).success
    for C in named(SHARES, dims=("k", "row")), named(RISING, dims=("row", "k"), coords={"k": list("rqp")}):
        with pytest.raises(gx.InputError, match=r"variables are along 'k'|C\.k differs from A\.k"):
            gx.clls.solve(library, b, C, 0)


def test_no_rows_and_no_problems(on):
    assert on.clls(A, b, np.zeros((0, 3)), x_u=2.0).x == pytest.approx([1, 2, 2])
    result = on.clls(A, np.zeros((3, 0)), RISING, 0.0)
    assert result.success and result.y.shape == result.c.shape == result.c_stat.shape == (2, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"C": np.ones((2, 4))}, "C must have 3 columns"),
        ({"C": np.ones(3)}, "C must have two dimensions"),
        ({"C": None}, "use blls.solve"),
        ({"C": RISING * np.nan}, r"C\[0, 0\] is nan"),
        ({"C": NonlinearConstraint(sum, 0, 1)}, "must be a matrix or a LinearConstraint"),
        ({"C": [LinearConstraint(RISING), Bounds(0, 1)]}, "a Bounds belongs in x_l"),
        ({"C": LinearConstraint(RISING), "c_l": 0}, "c_l and c_u must not be given"),
        ({"C": aslinearoperator(RISING)}, "C must be a matrix"),
        ({"A": aslinearoperator(A)}, "cannot take an operator"),
        ({"c_l": [0, 0, 0]}, r"c_l must be a scalar or have shape \(2,\)"),
        ({"c_l": [0, 2], "c_u": 1}, r"c_l\[1\] = 2.0 is above c_u\[1\]"),
        ({"c_u": [1, np.nan]}, r"c_u\[1\] is nan"),
        ({"c_names": ["one"]}, "c_names must have a name for each row"),
        ({"A": pd.DataFrame(A, columns=list("pqr")), "C": pd.DataFrame(RISING, columns=list("qpr"))}, "differs from"),
        ({"A_eq": A}, "a row of C whose two bounds are equal"),
        ({"constraints": []}, "C may also be a LinearConstraint"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(gx.InputError, match=message):
        gx.clls.solve(**{"A": A, "b": b, "C": RISING} | changes)


@pytest.mark.parametrize("solve", [gx.blls.solve, gx.sllsb.solve])
@pytest.mark.parametrize("keyword", ["A_eq", "A_ub", "constraints"])
def test_the_other_solvers_point_here(solve, keyword):
    with pytest.raises(gx.InputError, match=r"clls\.solve"):
        solve(A, b, **{keyword: RISING})
