"""BLLS and SLLSB as scikit-learn regressors. Needs the extra `sklearn`."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('galahad_xp.estimators needs scikit-learn: in the clone, run pip install ".[sklearn]"') from error

from galahad_xp import blls, sllsb
from galahad_xp.backends.detect import HOST, home_of, is_sparse
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import merged
from galahad_xp.core.types import EPS, Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.cohorts import numbered, totals_of
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.wrappers import require_same_labels, unwrapped_bounds
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.structure import block
from galahad_xp.lsq.result import FitResult

__all__ = ["BoundedRegression", "SimplexRegression"]


class _Fit(NamedTuple):
    """What the solver sees. Its variables are the coefficients, then the negative parts of some, then an intercept."""

    A: MatrixLike
    b: Array
    lower: Array
    upper: Array
    terms: dict[str, Any]


class _Regression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    _package: Any
    bounds: Any = (None, None)  # this and the next are also what an estimator has that was pickled without them
    l1: float = 0.0
    alpha: float
    fit_intercept: bool
    warm_start: bool
    control: Any
    coef_: Array
    intercept_: Array

    def _box(self) -> tuple[Array, Array]:
        def for_each_feature(name: str, default: float) -> Array:
            bound = self._named_bounds()[name]
            values = checks.real_array(HOST, default if bound is None else bound, name)
            return checks.as_columns(HOST, values, name, self.n_features_in_)[:, 0]

        return for_each_feature("bounds[0]", -math.inf), for_each_feature("bounds[1]", math.inf)

    def _named_bounds(self) -> dict[str, Any]:
        if not hasattr(self.bounds, "lb") and not (hasattr(self.bounds, "__len__") and len(self.bounds) == 2):
            raise InputError(f"bounds must be a pair (lower, upper), not {self.bounds!r}")
        pair = unwrapped_bounds(self.bounds, None, "x") if hasattr(self.bounds, "lb") else self.bounds
        return dict(zip(("bounds[0]", "bounds[1]"), pair, strict=True))

    def _sums(self, size: int) -> dict[str, Any]:
        """The solver's further arguments, for so many variables."""
        return {}

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Fit to a dense or sparse X, and one target or several. Rows are paired by position."""
        require_same_labels(X, {}, self._named_bounds() | {"cohort": getattr(self, "cohort", None)})
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_forms(X))
        home, (o, n) = home_of(X), X.shape
        single = "32" in str(X.dtype)
        X = X if is_sparse(X) else HOST.asarray(X)
        b = checks.real_array(HOST, y, "y").reshape(o, -1)
        w = _weights(sample_weight, o)
        lower, upper = self._box()
        x0 = np.atleast_2d(HOST.asarray(self.coef_)).T if self.warm_start and hasattr(self, "coef_") else None
        x0 = x0 if x0 is not None and x0.shape == (n, b.shape[1]) else None

        shifted = _centred(X, b, w) if self.fit_intercept else (X, b)
        coef, result = self._coefficients(_Fit(*shifted, lower, upper, {"w": w, "x0": x0}))
        if not result.success:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        coef = checks.rounded_within(coef.T, lower, upper) if single else coef.T
        intercept = np.average(b - X @ coef.T, 0, w) if self.fit_intercept else np.zeros(b.shape[1])

        dtype = home.xp.float32 if single else home.xp.float64
        self.coef_ = home.asarray(coef[0] if y.ndim == 1 else coef, dtype)
        self.n_iter_ = max(result.iter, 1)
        self.intercept_ = float(intercept[0]) if y.ndim == 1 else home.asarray(intercept, dtype)
        return self

    def _coefficients(self, fit: _Fit) -> tuple[Array, FitResult]:
        n = len(fit.lower)
        alpha, l1 = (checks.nonnegative_number(HOST, getattr(self, name), name) for name in ("alpha", "l1"))
        signed = np.flatnonzero((fit.lower < 0) & (fit.upper > 0) & (l1 > 0))
        if np.any(self._sums(n).get("cohort", np.full(n, -1))[signed] >= 0):
            raise InputError("l1 needs the coefficients of a cohort to have one sign, but their bounds allow both")
        fit = fit._replace(terms=fit.terms | {"sigma": alpha})
        fit = _with_l1(fit, l1, signed) if l1 else fit
        fit = _with_intercept(fit) if self.fit_intercept and is_sparse(fit.A) else fit
        bounds = {"x_l": fit.lower, "x_u": fit.upper}
        arguments = fit.terms | self._sums(len(fit.lower)) | bounds | {"control": self.control}
        result = self._package.solve(fit.A, fit.b, **arguments)
        perfect = result.ls_obj <= 1e-20 * np.sum(fit.b**2, axis=0)
        if not alpha and perfect.any() and getattr(self.control, "crossover", True):
            # There are likely to be many perfect fits, and the shortest does not depend on the solver's path.
            shortest = self._package.solve(fit.A, fit.b, **arguments | {"x0": result.x, "least_norm": True})
            result = replace(result, x=np.where(perfect & (shortest.status == 0), shortest.x, result.x))
        coef = result.x[:n].copy()
        coef[signed] -= result.x[n : n + len(signed)]
        return coef, result

    def predict(self, X: MatrixLike) -> Array:
        """X times the coefficients, plus the intercept."""
        check_is_fitted(self)
        if get_config()["array_api_dispatch"] and not _same_place(home_of(X), home_of(self.coef_)):
            raise InputError(
                f"Inputs passed to {type(self).__name__}.predict() must use the same namespace and the same device as "
                "those passed to fit()"
            )
        X, coef = validate_data(self, X, reset=False, **_forms(X)), self.coef_
        home = home_of(X)
        if home is not HOST or home_of(coef) is not HOST:
            coef, intercept = (home.asarray(V, X.dtype) for V in (coef, self.intercept_))
            return X @ (coef.T if coef.ndim > 1 else coef) + intercept
        return X @ coef.T + self.intercept_

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. A name such as `control__maxit` sets one of the solver's options."""
        options = {
            name.removeprefix("control__"): params.pop(name) for name in list(params) if name.startswith("control__")
        }
        super().set_params(**params)
        if options:
            self.control = merged(self._package.Control, self.control, options)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.array_api_support = True
        tags.regressor_tags.poor_score = True  # the constraints may rule a good fit out
        return tags


def _same_place(first: Any, second: Any) -> bool:
    return first.xp is second.xp and first.device == second.device


def _forms(X: MatrixLike) -> dict[str, Any]:
    xp = (home_of(X) if get_config()["array_api_dispatch"] else HOST).xp
    return {"accept_sparse": ["csr", "csc"], "dtype": [xp.float64, xp.float32]}


def _centred(X: MatrixLike, b: Array, w: Array) -> tuple[MatrixLike, Array]:
    """A constant feature becomes exactly zero, or its rounding would be fitted. A sparse X is otherwise left alone."""
    counted = X if w is None else X[w > 0]
    least, most = (checks.real_array(HOST, V, "X").ravel() for V in (counted.min(axis=0), counted.max(axis=0)))
    varies = most - least > 4 * EPS * np.abs(most)
    if is_sparse(X):
        return as_matrix(HOST, X, "X").scaled(columns=varies[:, None] * 1.0).host(), b - np.average(b, 0, w)
    return varies * (X - np.average(X, 0, w)), b - np.average(b, 0, w)


def _with_l1(fit: _Fit, l1: float, signed: Array) -> _Fit:
    """The penalty is linear in a coefficient of one sign, so each of the others is the difference of two such."""
    A, x0 = as_matrix(HOST, fit.A, "X"), fit.terms["x0"]
    A = block([[A, -A.take(columns=signed)]]) if len(signed) else A
    lower, upper = np.r_[fit.lower, np.zeros(len(signed))], np.r_[fit.upper, -fit.lower[signed]]
    lower[signed] = 0.0
    terms = {"linear": np.where(upper > 0, l1, -l1) / 2, "x0": None if x0 is None else np.r_[x0, -x0[signed]]}
    return _Fit(A.host() if is_sparse(fit.A) else A.dense(), fit.b, lower, upper, fit.terms | terms)


def _with_intercept(fit: _Fit) -> _Fit:
    """Centring would fill a sparse X in, so the intercept is a variable, which the penalties leave out."""
    (o, n), terms = fit.A.shape, fit.terms
    A = block([[as_matrix(HOST, fit.A, "X"), DenseMatrix(HOST, np.ones((o, 1)))]]).host()
    longer = {"L": HOST.sparse(np.ones(n), np.arange(n), np.arange(n), (n, n + 1)).host()}
    if "linear" in terms:
        longer["linear"] = np.r_[terms["linear"], 0.0]
    if terms["x0"] is not None:
        longer["x0"] = np.r_[terms["x0"], np.average(fit.b - fit.A @ terms["x0"], 0)[None, :]]
    return _Fit(A, fit.b, np.r_[fit.lower, -math.inf], np.r_[fit.upper, math.inf], terms | longer)


def _weights(sample_weight: ArrayLike, size: int) -> Array:
    if sample_weight is None:
        return None
    w = checks.vector(HOST, sample_weight, "sample_weight", size)[:, 0]
    checks.reject(HOST, w < 0, w, "sample_weight", "at least 0")
    if not w.any():
        raise InputError("sample_weight is zero throughout")
    return w


class BoundedRegression(_Regression):
    """Least squares with the coefficients within bounds.

    It minimizes ``|y - X coef|^2 + alpha |coef|^2 + l1 sum(abs(coef))``.

    Parameters
    ----------
    bounds : (lower, upper) or scipy.optimize.Bounds
        Each a number, a value for each feature, or None. By default the coefficients are nonnegative.
    alpha : float
        The weight of the penalty on the squares of the coefficients, as in `Ridge`.
    l1 : float
        The weight of the penalty on their absolute values. It equals 2 n_samples times the `alpha` of `Lasso`.
    fit_intercept : bool
        Whether to add a constant, which has no bound and no penalty.
    warm_start : bool
        Whether `fit` starts from the last coefficients.
    control : galahad_xp.blls.Control, optional
        The solver's options.

    Attributes
    ----------
    coef_ : (n_features,) or (n_targets, n_features) ndarray
    intercept_ : float or (n_targets,) ndarray
    n_iter_ : int

    Examples
    --------
    >>> from galahad_xp.estimators import BoundedRegression
    >>> BoundedRegression(bounds=(0, 1)).fit([[0, 1], [1, 0], [2, 1]], [0, 3, 4]).coef_
    array([1., 0.])
    """

    _package = blls

    def __init__(
        self,
        bounds: Any = (0.0, None),
        *,
        alpha: float = 0.0,
        l1: float = 0.0,
        fit_intercept: bool = True,
        warm_start: bool = False,
        control: blls.Control | None = None,
    ) -> None:
        self.bounds, self.alpha, self.l1, self.fit_intercept = bounds, alpha, l1, fit_intercept
        self.warm_start, self.control = warm_start, control


class SimplexRegression(_Regression):
    """Least squares with coefficients that are nonnegative and sum to one, as a synthetic control's do.

    Parameters
    ----------
    cohort : (n_features,) array_like, optional
        A label for each feature. Those with the same label sum to a total; a negative number or None joins no sum.
        By default all are in one.
    bounds : (lower, upper) or scipy.optimize.Bounds
        As for `BoundedRegression`. Without `lower`, the coefficients in a cohort are at least 0.
    total : float, or one for each cohort
        What the coefficients with the same label sum to.
    alpha, l1 : float
        The penalties of `BoundedRegression`.
    fit_intercept, warm_start : bool
        As for `BoundedRegression`, but there is no intercept by default.
    control : galahad_xp.sllsb.Control, optional
        The solver's options.

    Attributes
    ----------
    coef_, intercept_, n_iter_
        As for `BoundedRegression`.

    Examples
    --------
    >>> from galahad_xp.estimators import SimplexRegression
    >>> SimplexRegression().fit([[0, 4], [4, 0]], [3, 1]).coef_.round(6)
    array([0.25, 0.75])
    """

    _package = sllsb
    total: ArrayLike = 1.0

    def __init__(
        self,
        cohort: ArrayLike = None,
        *,
        bounds: Any = (None, None),
        total: ArrayLike = 1.0,
        alpha: float = 0.0,
        l1: float = 0.0,
        fit_intercept: bool = False,
        warm_start: bool = False,
        control: sllsb.Control | None = None,
    ) -> None:
        self.cohort, self.bounds, self.total, self.alpha, self.l1 = cohort, bounds, total, alpha, l1
        self.fit_intercept, self.warm_start, self.control = fit_intercept, warm_start, control

    def _sums(self, size: int) -> dict[str, Any]:
        n = self.n_features_in_
        numbers, names = numbered(HOST, np.zeros(n, int) if self.cohort is None else self.cohort, n)
        cohort = np.r_[np.where(numbers < len(names), numbers, -1), np.full(size - n, -1)]
        return {"cohort": cohort, "total": totals_of(HOST, self.total, names)[:, 0]}

    def _box(self) -> tuple[Array, Array]:
        lower, upper = super()._box()
        if self._named_bounds()["bounds[0]"] is None:
            lower = np.where(self._sums(self.n_features_in_)["cohort"] >= 0, 0.0, lower)
        return lower, upper
