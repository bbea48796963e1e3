import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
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
