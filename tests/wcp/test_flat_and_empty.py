"""Implicit equalities, dependent rows and certificates."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import galahad_xp as gx
from support.conditions import assert_centred, assert_certificate, assert_interior
from support.problems import polytope, rough_polyhedron

strategies = pytest.mark.parametrize("strategy", [None, 0, 1, 2, 3, 4])
# x0 + x1 <= 0 holds both at zero; the other two rows are one equality.
FLAT = {
    "A": np.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 3, 3]]),
    "c_l": np.array([-np.inf, 1, -np.inf]),
    "c_u": np.array([0, np.inf, 3]),
    "x_l": np.zeros(4),
    "x_u": np.full(4, np.inf),
}


@strategies
def test_a_flat_set_is_centred_in_its_relative_interior(on, strategy):
    result = on.wcp(**FLAT, perturbation_strategy=strategy)
    assert_centred(result, **FLAT)
    assert list(result.x[:2]) == [0, 0] and result.x[2:] == pytest.approx([0.5, 0.5])
    assert list(result.x_stat) == [-1, -1, 0, 0] and list(result.c_stat) == [1, -1, 1]
    assert (result.x_implicit, result.c_implicit, result.feasible, result.has_centre) == (2, 3, False, True)


def test_rounding_in_a_row_of_pinned_variables_is_no_conflict(on):
    result = on.wcp(
        np.array([[3e40, 0], [1, 1]]), None, np.array([0.1 * 3 * 1e40, 2]), np.array([0.1, 0]), infinity=np.inf
    )
    assert result.success and result.x == pytest.approx([0.1, 0.95])


def test_a_single_point(on):
    result = on.wcp(np.array([[1.0, 1]]), 2, None, None, np.ones(2))
    assert result.success and list(result.x) == [1, 1] and list(result.x_stat) == [1, 1]


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
def test_a_thin_set_is_not_flat(on, width):
    p = FLAT | {"c_u": np.array([3 * width, np.inf, 3])}
    result = on.wcp(**p)
    assert result.x[:2] == pytest.approx([width, width], rel=1e-5, abs=0) and result.x_implicit == 0


def test_implicit_tol_and_feasol_treat_a_thin_set_as_flat(on):
    p = FLAT | {"c_u": np.array([1e-7, np.inf, 3])}
    marked, moved = on.wcp(**p, implicit_tol=1e-6), on.wcp(**p, feasol=True)
    assert marked.x_implicit == 2 and not moved.x[:2].any()


def test_dependent_rows_are_marked(on):
    A = np.array([[1.0, 1, 0], [0, 1, 1], [1, 2, 1]])
    p = {"A": A, "c_l": A.sum(axis=1), "c_u": A.sum(axis=1), "x_l": np.zeros(3)}
    result, kept = on.wcp(**p), on.wcp(**p, remove_dependencies=False)
    assert_centred(result, **p)
    assert sorted(result.c_stat) == [3, 3, 4] and list(kept.c_stat) == [3, 3, 3]
    assert kept.x == pytest.approx(result.x)


def network(seed, metabolites=60, reactions=90):
    """A flux network with loops of size 1e6, and one reaction that needs its inputs in traces."""
    rng = np.random.default_rng(seed)
    S = np.zeros((metabolites, reactions))
    for j in range(reactions - 1):
        rows = rng.choice(metabolites, rng.choice([1, 2, 2, 2, 3]), replace=False)
        S[rows, j] = rng.choice([-1, 1]) * np.array([1, -1, 2])[: len(rows)]
    x_l, x_u = np.where(rng.random(reactions) < 0.4, -1e6, 0), np.full(reactions, 1e6)
    exchange = np.count_nonzero(S, axis=0) <= 1
    x_l[exchange], x_u[exchange] = x_l[exchange] / 1e5, 10
    S[rng.choice(metabolites, 3, replace=False), -1] = [-1, -1e-2, -1e-4]
    return {"A": sp.csr_array(S), "c_l": np.zeros(metabolites), "c_u": np.zeros(metabolites), "x_l": x_l, "x_u": x_u}


@pytest.mark.parametrize("seed", range(4))
def test_blocked_reactions_agree_with_linear_programming(on, seed):
    p = network(seed)
    result = on.wcp(**p)
    assert_centred(result, **p)
    # On the cone, each reaction that is not blocked can carry a whole unit.
    one_way, (m, n) = p["x_l"] == 0, p["A"].shape
    lifted = sp.hstack([p["A"], p["A"][:, one_way]])
    bounds = [(0 if way else None, None) for way in one_way] + [(0, 1)] * one_way.sum()
    carried = scipy.optimize.linprog(
        np.r_[np.zeros(n), -np.ones(one_way.sum())], A_eq=lifted, b_eq=np.zeros(m), bounds=bounds
    ).x[n:]
    assert np.array_equal(result.x_stat[one_way] == -1, carried < 0.5) and (carried < 0.5).any()


@strategies
@pytest.mark.parametrize("sparse", [False, True])
def test_an_empty_set_gets_a_certificate(on, strategy, sparse):
    p = polytope(2, 20, 12)
    p["A"][4], p["c_l"][4] = p["A"][0] + p["A"][2], p["c_u"][0] + p["c_u"][2] + 0.01
    p["A"] = sp.csr_array(p["A"]) if sparse else p["A"]
    result = on.wcp(**p, perturbation_strategy=strategy)
    assert_certificate(result, **p)
    assert "c_l[4]" in result.message


@pytest.mark.parametrize(
    "p",
    [
        {"A": np.array([[1.0, 1], [2, 2]]), "c_l": np.array([1.0, 3]), "c_u": np.array([1.0, 3])},
        {"A": np.zeros((1, 2)), "c_l": np.ones(1)},
        {"A": np.ones((1, 2)), "c_u": np.ones(1), "x_l": np.ones(2), "x_u": np.ones(2)},
        FLAT | {"A": np.r_[FLAT["A"], [[1, 0, 0, 0]]], "c_l": np.r_[FLAT["c_l"], 1e-5], "c_u": np.r_[FLAT["c_u"], 9]},
        FLAT
        | {"A": np.r_[FLAT["A"], [[1, -1, 0, 0]]], "c_l": np.r_[FLAT["c_l"], 1e-7], "c_u": np.r_[FLAT["c_u"], 1e-7]},
    ],
    ids=["equalities", "zero row", "fixed", "flat", "flat with an equality"],
)
def test_degenerate_empty_sets(on, p):
    assert_certificate(on.wcp(**p), **p)


def test_crossed_bounds_are_a_status(on):
    result = on.wcp(np.eye(2), np.array([0.0, 2]), 1)
    assert result.status == gx.Status.INCONSISTENT_BOUNDS and "c_l[1]" in result.message


@pytest.mark.parametrize("scale", [1e-55, 1.0, 1e55])
def test_an_empty_row_does_not_spoil_the_proof(on, scale):
    A = np.array(
        [
            [0, 0, 0, 0, 0],
            [0, -1, 0, 0, -1],
            [0, -1, -1, 0, 0],
            [0, 1, 0, -1, 0],
            [0, -1, 0, 2, -2],
            [1, -1, 1, 0, 0],
            [0, 0, 1, 0, -2],
        ]
    )
    inf, order = np.inf, [0, 6, 3, 5, 1, 2, 4]
    c_l, c_u = np.array([-1.5, -2, -2.5, -inf, -9, 1, 1]), np.array([inf, inf, -2, 1.5, -8.5, inf, inf])
    p = {"A": scale * A[order], "c_l": scale * c_l[order], "c_u": scale * c_u[order]}
    p |= {"x_l": np.array([-inf, -inf, 1, -inf, -inf]), "x_u": np.array([0, inf, 2.5, inf, 3])}
    assert_certificate(on.wcp(**p, infinity=inf), **p)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("seed", [28, 596, 33, 147, 385, 626])
def test_rough_sets_are_centred(form, seed):
    """In pairs: open sides whose trace stalls the dual error, pivots near zero, and proofs spoilt by rounding."""
    p = rough_polyhedron(seed)
    assert_centred(gx.wcp.solve(**p | {"A": form(p["A"])}), **p)


def test_a_thin_cone_gets_an_interior_point():
    p = rough_polyhedron(806)
    result = gx.wcp.solve(**p)
    assert_interior(result, **p)
    assert not result.has_centre and "unbounded" in result.message


@pytest.mark.parametrize("seed", [819, 888, 1863, 2239])
def test_tall_sets_that_are_flat_only_up_to_rounding(seed):
    """Their proofs have weights that span many digits."""
    p = rough_polyhedron(seed)
    assert_centred(gx.wcp.solve(**p), **p)


@pytest.mark.parametrize("order", [11, 14, 21, 22])
def test_rounding_does_not_collect_in_the_equalities_that_were_left_out(order):
    """Another order of the rows and columns rounds differently, as another processor does."""
    p, rng = rough_polyhedron(819), np.random.default_rng(order)
    rows, columns = (rng.permutation(size) for size in p["A"].shape)
    p = {name: value[rows if name[0] in "Ac" else columns] for name, value in p.items()}
    p["A"] = p["A"][:, columns]
    result = gx.wcp.solve(**p)
    assert_centred(result, **p)
    assert result.iter < 60 and "rounded" not in result.message  # the first attempt stood


@pytest.mark.parametrize("seed", [1, 4, 135, 204])
def test_a_thin_cone_does_not_take_the_point_far_out(seed):
    p = rough_polyhedron(seed)
    result = gx.wcp.solve(**p)
    assert_interior(result, **p)
    assert abs(result.x).max() < 1e6
