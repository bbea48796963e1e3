"""Sets with an interior."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from support.conditions import assert_centred, assert_interior
from support.problems import SCHEMES, in_scheme, label, polytope

EXAMPLE = {
    "A": np.array([[2.0, 1, 0], [0, 1, 1]]),
    "c_l": np.array([1.0, 2]),
    "c_u": np.array([2.0, 2]),
    "x_l": np.array([-1, -np.inf, -np.inf]),
    "x_u": np.array([1, np.inf, 2]),
}
CENTRE = [-0.373813, 2.301317, -0.301317]
STRATEGIES = [
    {"initial_point": point, "perturbation_strategy": strategy, "use_corrector": corrector}
    for point, strategy, corrector in itertools.product((0, 1, 2), (None, 0, 1, 2, 3, 4), (False, True))
]


@pytest.mark.parametrize("options", STRATEGIES, ids=label)
def test_the_example_of_the_specification(on, options):
    result = on.wcp(**EXAMPLE, x0=np.array([-2.0, 1, 3]), **options)
    assert_centred(result, **EXAMPLE)
    assert result.x == pytest.approx(CENTRE, abs=1e-6) and result.has_centre and result.feasible
    assert list(result.x_stat) == [0, 0, 0] and list(result.c_stat) == [0, 3]


def test_the_point_that_the_specification_prints_counts_the_bounds_on_x1_twice(on):
    twice = {"A": np.r_[EXAMPLE["A"], [[1, 0, 0]]], "c_l": np.array([1.0, 2, -1]), "c_u": np.array([2.0, 2, 1])}
    assert on.wcp(**EXAMPLE | twice).x == pytest.approx([-0.23293, 2.0265, -0.026531], abs=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_storage_scheme(on, scheme):
    assert_centred(on.wcp(**EXAMPLE | {"A": in_scheme(on, scheme, EXAMPLE["A"], base=1)}), **EXAMPLE)


@pytest.mark.parametrize("options", STRATEGIES, ids=label)
def test_every_strategy_with_a_target(on, options):
    p, g = polytope(), np.arange(6.0) - 2
    result = on.wcp(**p, g=g, mu_target=0.1, **options)
    assert_centred(result, **p, g=g)
    assert result.mu_final_target_max == 0.1 and result.obj == pytest.approx(g @ result.x)


@pytest.mark.parametrize("factor", [0, 1, 2])
@pytest.mark.parametrize(("m", "n", "sparse"), [(9, 6, False), (8, 30, False), (90, 120, True)])
def test_every_form_of_the_equations(on, m, n, sparse, factor):
    p = polytope(1, m, n, sparse)
    assert_centred(on.wcp(**p, factor=factor), **p)


@pytest.mark.parametrize("equalities", [0, 2])
def test_many_dense_rows_use_the_small_system(on, equalities):
    A, c_l = np.random.default_rng(0).standard_normal((300, 8)), np.full(300, -np.inf)
    c_l[:equalities] = 0
    p = {"A": A, "c_l": c_l, "c_u": np.where(c_l == 0, 0.0, 1.0)}
    result = on.wcp(**p)
    assert_centred(result, **p)
    assert result.factorization_real <= 10 * 11 // 2


@pytest.mark.parametrize("A", [None, np.zeros((0, 2)), sp.csr_array((0, 2))], ids=["none", "dense", "sparse"])
def test_no_rows(on, A):
    result = on.wcp(A, x_l=np.array([0.0, -5]), x_u=np.array([1.0, 1]))
    assert result.x == pytest.approx([0.5, -2]) and result.c.shape == (0,) and result.has_centre


def test_single_precision(on):
    result = on.wcp(**{name: value.astype(np.float32) for name, value in EXAMPLE.items()})
    assert result.x.dtype == result.y_l.dtype == np.float32 and result.x == pytest.approx(CENTRE, abs=1e-6)


def test_a_set_far_from_the_start(on):
    p = {"A": np.array([[1.0, 1], [1, -1]]), "c_l": np.array([2e7, -1]), "c_u": np.array([2e7 + 2, 1])}
    assert on.wcp(**p).x == pytest.approx([1e7 + 0.5, 1e7 + 0.5], abs=1e-4)


def test_just_feasible_stops_inside(on):
    p = polytope()
    result = on.wcp(**p, just_feasible=True)
    assert_interior(result, **p)
    assert result.iter < on.wcp(**p).iter and result.feasible and not result.has_centre
    assert p["A"].T @ (result.y_l + result.y_u) + result.z_l + result.z_u == pytest.approx(0, abs=1e-8)


def test_the_callers_tolerances_are_met_as_given(on):
    p = polytope()
    result = on.wcp(**p, stop_c=0.5, stop_d=0.5, stop_p=1e-3)
    assert result.success and result.iter < on.wcp(**p).iter
    assert result.history[-1].slackness <= 0.5


@pytest.mark.parametrize("strategy", [None, 0, 1, 2, 3, 4])
def test_an_unbounded_set_has_an_interior_point_but_no_centre(on, strategy):
    p = {
        "A": np.array([[1.0, -1, 0]]),
        "c_u": np.array([1.0]),
        "x_l": np.zeros(3),
        "x_u": np.array([np.inf, np.inf, 2]),
    }
    result = on.wcp(**p, perturbation_strategy=strategy)
    assert_interior(result, **p)
    assert not result.has_centre and "unbounded" in result.message and np.abs(result.x).max() < 100
    assert list(result.x_stat) == [-2, -2, 0] and list(result.c_stat) == [2]
    assert (result.z_implicit, result.y_implicit) == (2, 1)


def test_a_line_is_no_centre(on):
    result = on.wcp(np.array([[1.0, 1]]), 0, 2)
    assert result.success and not result.has_centre and result.c == pytest.approx([1])


def test_a_target_can_give_an_unbounded_set_a_centre_or_no_dual(on):
    p = {"A": np.array([[1.0, -1]]), "c_u": np.array([1.0]), "x_l": np.zeros(2)}
    assert_centred(on.wcp(**p, g=np.array([1.0, 2])), **p, g=np.array([1.0, 2]))
    result = on.wcp(**p, g=np.array([1.0, -2]))
    assert result.status == gx.Status.UNBOUNDED and (result.x > 0).all()
    assert (result.ray >= 0).all() and p["A"] @ result.ray <= 1e-12 and result.ray @ [1, -2] < 0
