import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from support.conditions import assert_found_by, assert_sllsb_optimal, dense
from support.problems import SCHEMES, fit, in_scheme, label, peaks

METHODS = ["auto", "projected_gradient", "active_set", "interior"]
COHORTS = {"one": lambda n: None, "many": lambda n: np.arange(n) % 4, "some": lambda n: np.arange(n) % 7 - 1}


@pytest.mark.parametrize("cohorts", COHORTS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("o", "n", "sparse"), [(40, 15, False), (15, 90, False), (150, 70, False), (300, 120, True), (90, 130, True)]
)
def test_every_method_on_every_shape(on, method, cohorts, o, n, sparse):
    (A, b), cohort = fit(1, o, n, sparse), COHORTS[cohorts](n)
    result = on.sllsb(A, b, cohort=cohort, method=method)
    assert_sllsb_optimal(result, A, b, cohort)
    assert_found_by(result, method)


@pytest.mark.parametrize("form", ["operator", *SCHEMES])
def test_weights_shift_and_regularization_in_every_form(on, form):
    (A, b), cohort = fit(), np.arange(12) % 3 - 1
    terms = {"sigma": 2.0, "w": np.linspace(0, 2, 30), "x_s": np.linspace(-1, 1, 12)}
    given = on.operator(A) if form == "operator" else in_scheme(on, form, A)
    assert_sllsb_optimal(on.sllsb(given, b, cohort=cohort, **terms), A, b, cohort, tolerance=1e-6, **terms)


def test_no_cohort_at_all_is_plain_least_squares(on):
    A, b = fit()
    result = on.sllsb(A, b, cohort=np.full(12, -1))
    assert result.x == pytest.approx(np.linalg.lstsq(A, b)[0]) and result.y.shape == (0,)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "sparse"), [(6, False), (60, False), (110, True)])
def test_a_batch_equals_its_columns(on, method, n, sparse):
    (A, _), cohort = fit(2, 2 * n + 5, n, sparse), np.arange(n) % 2
    B = np.random.default_rng(0).standard_normal((2 * n + 5, 8)) * np.logspace(-3, 2, 8)
    result = on.sllsb(A, B, cohort=cohort, method=method)
    assert result.success
    assert_found_by(result, method)
    for j in range(8):
        alone = gx.sllsb.solve(A, B[:, j], cohort=cohort)
        assert result.x[:, j] == pytest.approx(alone.x, abs=1e-8)
        assert result.y[:, j] == pytest.approx(alone.y)


def test_single_precision(on):
    A, b = (array.astype(np.float32) for array in fit())
    result = on.sllsb(A, b)
    assert result.x.dtype == result.y.dtype == np.float32
    assert_sllsb_optimal(result, dense(A), dense(b), tolerance=1e-5)


def test_a_warm_start_saves_work(on):
    A, b = peaks()
    cold = on.sllsb(A, b / 6, method="active_set")
    warm = on.sllsb(A, b / 6.001, x0=cold.x)
    assert_sllsb_optimal(warm, A, b / 6.001)
    assert warm.nfacts < cold.nfacts / 2


@pytest.mark.parametrize("method", ["active_set", "interior"])
def test_a_large_cohort_does_not_fill_in_the_factors(on, method):
    n = 800
    A = sp.csr_array(sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1))
    result = on.sllsb(A, 0.01 * np.random.default_rng(0).standard_normal(n + 1), sigma=0.01, method=method)
    assert result.success and 0 < result.factorization_real <= 10 * n
    assert_found_by(result, method)


def test_a_wide_matrix_is_factorized_by_its_rows(on):
    A, b = fit(0, 10, 400)
    result = on.sllsb(A, b, crossover=False, mu_pounce=0.0)
    assert result.success and result.factorization_real == 10 * 11 // 2


def test_without_crossover_the_last_iterate_is_inside(on):
    A, b = fit()
    exact, inner = on.sllsb(A, b), on.sllsb(A, b, crossover=False, mu_pounce=0.0)
    assert inner.success and (inner.x > 0).all() and (inner.z > 0).all()
    assert inner.x == pytest.approx(exact.x, abs=1e-7) and inner.z == pytest.approx(exact.z, abs=1e-5)
    assert np.array_equal(inner.x_stat, exact.x_stat) and inner.complementary_slackness > 0
    moved = on.sllsb(A, b, crossover=False, mu_pounce=0.0, feasol=True)
    assert np.array_equal(moved.x == 0, exact.x == 0) and moved.x.sum() == pytest.approx(1, abs=1e-15)


def test_a_pounce_ends_the_iteration_early(on):
    A, b = fit()
    assert on.sllsb(A, b, mu_pounce=10.0).iter < on.sllsb(A, b, mu_pounce=0.0).iter


def test_just_feasible_stops_at_once(on):
    result = on.sllsb(*fit(), just_feasible=True)
    assert result.success and result.iter == 0 and result.x.sum() == pytest.approx(1) and (result.x > 0).all()


def test_the_callers_tolerances_are_met_as_given(on):
    (A, b), rough = fit(), {"crossover": False, "mu_pounce": 0.0}
    result = on.sllsb(A, b, stop_abs_c=1e-2, stop_abs_d=1e-2, **rough)
    assert result.success and result.iter < on.sllsb(A, b, **rough).iter
    assert np.max(result.x * result.z) <= 1e-2
    assert np.abs(A.T @ (A @ result.x - b) - result.y - result.z).max() <= 1e-2


@pytest.mark.parametrize(
    "options", [{"arc": arc, "puiseux": puiseux} for arc in (1, 2, 3, 4) for puiseux in (False, True)], ids=label
)
def test_every_arc_converges_by_itself(on, options):
    A, b = peaks()
    result = on.sllsb(A, b / 6, series_order=4, crossover=False, mu_pounce=0.0, **options)
    assert result.success and result.method == "interior" and result.iter < 60
    assert result.obj == pytest.approx(gx.sllsb.solve(A, b / 6).obj, rel=1e-8)
