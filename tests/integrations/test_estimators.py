import os
import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import galahad_xp as gx
from galahad_xp.estimators import BoundedRegression, SimplexRegression
from support.problems import fit, peaks

X, Y = fit(o=60, n=8)
WEIGHTS = np.linspace(0, 2, 60)
storage = pytest.mark.parametrize("stored", [np.asarray, sp.csr_array], ids=["dense", "sparse"])


@parametrize_with_checks(
    [
        BoundedRegression(),
        SimplexRegression(),
        BoundedRegression((-1, 1), alpha=1.0),
        SimplexRegression(alpha=1.0, fit_intercept=True),
    ]
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@storage
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("y", [Y + 5, np.c_[Y, 5 - Y]], ids=["one", "two"])
def test_it_agrees_with_ridge_and_with_positive_regression(stored, fit_intercept, y):
    for ours, theirs in [
        (BoundedRegression((None, None), alpha=3.0), Ridge(3.0)),
        (BoundedRegression(), LinearRegression(positive=True)),
    ]:
        ours.set_params(fit_intercept=fit_intercept).fit(stored(X), y, WEIGHTS)
        theirs.set_params(fit_intercept=fit_intercept).fit(X, y, WEIGHTS)
        assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-8) and ours.intercept_ == pytest.approx(
            theirs.intercept_
        )
        assert ours.predict(stored(X)) == pytest.approx(theirs.predict(X))


@storage
def test_cohorts_and_an_intercept(stored):
    planted = np.array([0.25, 0.75, 0, 1, 0, -2, 0, 0])
    model = SimplexRegression([0, 0, 0, 1, 1, -1, 1, 0], fit_intercept=True).fit(stored(X), X @ planted + 7)
    assert model.coef_ == pytest.approx(planted, abs=1e-12) and model.intercept_ == pytest.approx(7)


@storage
@pytest.mark.parametrize("kind", [BoundedRegression, SimplexRegression])
def test_a_warm_start_saves_iterations(kind, stored):
    A, b = peaks()
    control = (gx.blls if kind is BoundedRegression else gx.sllsb).Control(method="active_set")
    model = kind(warm_start=True, control=control).fit(stored(A), b / 6)
    cold = model.n_iter_
    assert model.fit(stored(A), b / 6.001).n_iter_ < cold / 2


def test_feature_names_and_labelled_bounds():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    upper = pd.Series(0.1 * np.arange(8), frame.columns)
    model = BoundedRegression((0, upper)).fit(frame, pd.Series(Y))
    assert list(model.feature_names_in_) == list("abcdefgh") and (model.coef_ <= upper).all()
    assert np.array_equal(model.coef_, BoundedRegression(scipy.optimize.Bounds(0, upper)).fit(X, Y).coef_)
    with pytest.raises(gx.InputError, match="differs"):
        BoundedRegression((0, upper[::-1])).fit(frame, Y)


def test_a_grid_search_and_a_limit():
    assert GridSearchCV(BoundedRegression((-9, 9)), {"alpha": [0.1, 1e4]}).fit(X, Y).best_params_ == {"alpha": 0.1}
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        SimplexRegression(control=gx.sllsb.Control(maxit=1)).fit(*peaks())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BoundedRegression(3), "pair"),
        (BoundedRegression(([0, 0], 1)), r"bounds\[0\]"),
        (SimplexRegression(alpha=-1), "alpha"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(gx.InputError, match=message):
        model.fit(X, Y)


@storage
@pytest.mark.parametrize("kind", [BoundedRegression, lambda: BoundedRegression((None, None))])
def test_a_constant_feature_gets_no_weight(kind, stored):
    constant = np.c_[X, np.full(60, 0.1), np.where(WEIGHTS > 0, 0.1 + 0.2, 7)]
    model, without = (kind().fit(stored(M), Y + 1e4, WEIGHTS) for M in (constant, X))
    assert model.coef_ == pytest.approx([*without.coef_, 0, 0], abs=1e-9)
    assert model.intercept_ == pytest.approx(without.intercept_)


@storage
@pytest.mark.parametrize("positive", [True, False])
def test_it_agrees_with_the_elastic_net(stored, positive):
    ours = BoundedRegression((0 if positive else None, None), alpha=60 * 0.05, l1=2 * 60 * 0.05, warm_start=True)
    theirs = ElasticNet(0.1, l1_ratio=0.5, positive=positive, tol=1e-13).fit(X, Y + 3)
    for _ in range(2):
        assert ours.fit(stored(X), Y + 3).coef_ == pytest.approx(theirs.coef_, abs=1e-8)
    assert (ours.coef_ == 0).any() and ours.intercept_ == pytest.approx(theirs.intercept_)


def test_caps_and_totals_by_label():
    labels, totals = [*"aaaabbb", None], {"b": 0.5, "a": 2}
    model = SimplexRegression(labels, bounds=(None, 0.6), total=totals).fit(X, Y)
    assert model.coef_ == pytest.approx(gx.sllsb.solve(X, Y, cohort=labels, x_u=0.6, total=[2, 0.5]).x)
    assert model.coef_.max() == 0.6 and model.coef_[:4].sum() == pytest.approx(2)
    with pytest.raises(gx.InputError, match="one sign"):
        SimplexRegression(bounds=(-1, 1), l1=1.0).fit(X, Y)


def test_rows_are_paired_by_position():
    frame, index = pd.DataFrame(X), np.arange(60)[::-1]
    model = TransformedTargetRegressor(BoundedRegression(), transformer=StandardScaler().set_output(transform="pandas"))
    model.fit(frame.set_index(index), pd.Series(Y, index))
    assert model.predict(frame) == pytest.approx(BoundedRegression().fit(X, Y).predict(X))


def test_single_precision_stays_within_a_bound():
    coef = BoundedRegression((0.7, 0.8)).fit(X.astype(np.float32), Y).coef_
    assert coef.dtype == np.float32 and 0.7 <= float(coef.min()) < 0.7001 and float(coef.max()) <= 0.8


def test_an_option_can_be_searched():
    search = GridSearchCV(BoundedRegression(), {"control__method": ["interior"]}).fit(X, Y)
    assert search.best_estimator_.control == gx.blls.Control(method="interior")


def test_tensors_under_array_api_dispatch():
    pytest.importorskip("torch")
    script = """
        import sklearn, torch
        from galahad_xp.estimators import BoundedRegression, SimplexRegression

        sklearn.set_config(array_api_dispatch=True)
        X = torch.tensor([[0.0, 4], [4, 0], [1, 1]])
        for model in (BoundedRegression(), SimplexRegression()):
            y = X @ torch.tensor([0.25, 0.75])
            model.fit(X, y, torch.ones(3))
            assert model.coef_.dtype == torch.float32 and torch.allclose(model.predict(X), y, atol=1e-5)
    """
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(script)]
    run = subprocess.run(command, env=os.environ | {"SCIPY_ARRAY_API": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
