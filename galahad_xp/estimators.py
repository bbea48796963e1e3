"""BLLS and SLLSB as scikit-learn regressors. Needs the extra `sklearn`."""

import math
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("galahad_xp.estimators needs scikit-learn: install galahad-xp[sklearn]") from error

from galahad_xp import blls, sllsb
from galahad_xp.backends.detect import HOST, is_sparse
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.wrappers import require_same_labels, unwrapped_bounds
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.structure import block
from galahad_xp.lsq.result import FitResult

__all__ = ["BoundedRegression", "SimplexRegression"]
_FORMS: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


class _Regression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    alpha: float
    fit_intercept: bool
    warm_start: bool
    coef_: Array
    intercept_: Array

    def _solve(self, A: MatrixLike, b: Array, extra: int, **terms: Any) -> FitResult:
        """Solve with so many further variables that have no constraint."""
        raise TypeError("use BoundedRegression or SimplexRegression")

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Fit to a dense or sparse X, and one target or several."""
        require_same_labels(X, {"y": y, "sample_weight": sample_weight}, self._by_feature())
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_FORMS)
        (o, n), b = X.shape, np.reshape(y.toarray() if is_sparse(y) else y, (X.shape[0], -1)).astype(float)
        alpha, w = checks.nonnegative_number(HOST, self.alpha, "alpha"), _weights(sample_weight, o)
        x0 = np.atleast_2d(self.coef_).T if self.warm_start and hasattr(self, "coef_") else None
        x0 = x0 if x0 is not None and x0.shape == (n, b.shape[1]) else None

        if not self.fit_intercept:
            result, intercept = self._shortest(X, b, 0, sigma=alpha, w=w, x0=x0), np.zeros(b.shape[1])
        elif not is_sparse(X):
            X_mean, b_mean = np.average(X, 0, np.ones(o) if w is None else w), np.average(b, 0, w)
            result = self._shortest(X - X_mean, b - b_mean, 0, sigma=alpha, w=w, x0=x0)
            intercept = b_mean - X_mean @ result.x
        else:  # centring would fill X in, so the intercept is a variable, and the penalty rows that leave it out
            penalty, ones = HOST.diagonal_matrix(np.full((n, 1), alpha**0.5)), DenseMatrix(HOST, np.ones((o, 1)))
            A = block([[as_matrix(HOST, X, "X"), ones], [penalty, None]]).host()
            w = None if w is None else np.r_[w, np.ones(n)]
            x0 = None if x0 is None else np.r_[x0, np.average(b - X @ x0, 0)[None, :]]
            result = self._shortest(A, np.r_[b, np.zeros((n, b.shape[1]))], 1, sigma=0.0, w=w, x0=x0)
            intercept = result.x[n]

        if not result.success:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        coef, self.n_iter_ = result.x[:n].T.astype(X.dtype), max(result.iter, 1)
        self.coef_, self.intercept_ = (
            (coef[0], float(intercept[0])) if y.ndim == 1 else (coef, intercept.astype(X.dtype))
        )
        return self

    def _shortest(self, A: MatrixLike, b: Array, extra: int, sigma: float, w: Array, x0: Array) -> FitResult:
        """Among many perfect fits, the one of least norm, which does not depend on the solver's path.

        A slight penalty picks it, and adding the residual back to b undoes the penalty's bias (Bregman's iteration).
        """
        first, weights = self._solve(A, b, extra, sigma=sigma, w=w, x0=x0), np.ones(len(b)) if w is None else w
        perfect = first.ls_obj <= 1e-20 * (weights @ b**2)
        if sigma or self.alpha or not perfect.any():
            return first
        slight = 1e-7 * float(np.mean(as_matrix(HOST, A, "X").squared().T @ weights[:, None]))
        result, shifted = first, b
        for _ in range(3):
            result = self._solve(A, shifted, extra, sigma=slight, w=w, x0=result.x)
            shifted = shifted + b - A @ result.x
        perfect &= weights @ (A @ result.x - b) ** 2 <= 1e-20 * (weights @ b**2)
        return replace(first, x=np.where(perfect, result.x, first.x))

    def _by_feature(self) -> dict[str, Any]:
        """The parameters that may be labelled by the columns of X."""
        return {}

    def predict(self, X: MatrixLike) -> Array:
        """X times the coefficients, plus the intercept."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_FORMS) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the constraints may rule a good fit out
        return tags


def _weights(sample_weight: ArrayLike, size: int) -> Array:
    if sample_weight is None:
        return None
    w = checks.vector(HOST, sample_weight, "sample_weight", size)[:, 0]
    checks.reject(HOST, w < 0, w, "sample_weight", "at least 0")
    if not w.any():
        raise InputError("sample_weight is zero throughout")
    return w


class BoundedRegression(_Regression):
    """Least squares with the coefficients within bounds: minimize ``|y - X coef|^2 + alpha |coef|^2``.

    Parameters
    ----------
    bounds : (lower, upper) or scipy.optimize.Bounds
        Each a number, a value for each feature, or None. By default the coefficients are nonnegative.
    alpha : float
        The penalty, as in `Ridge`.
    fit_intercept : bool
        Whether to add a constant, which has no bound and no penalty.
    warm_start : bool
        Whether `fit` starts from the last coefficients.
    control : galahad_xp.blls.Control, optional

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

    def __init__(
        self,
        bounds: Any = (0.0, None),
        *,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        warm_start: bool = False,
        control: blls.Control | None = None,
    ) -> None:
        self.bounds, self.alpha, self.fit_intercept = bounds, alpha, fit_intercept
        self.warm_start, self.control = warm_start, control

    def _by_feature(self) -> dict[str, Any]:
        if not hasattr(self.bounds, "lb") and not (hasattr(self.bounds, "__len__") and len(self.bounds) == 2):
            raise InputError(f"bounds must be a pair (lower, upper), not {self.bounds!r}")
        pair = unwrapped_bounds(self.bounds, None, "x") if hasattr(self.bounds, "lb") else self.bounds
        return dict(zip(("bounds[0]", "bounds[1]"), pair, strict=True))

    def _solve(self, A: MatrixLike, b: Array, extra: int, **terms: Any) -> FitResult:
        bounds = []
        for (name, bound), none in zip(self._by_feature().items(), (-math.inf, math.inf), strict=True):
            given = checks.real_array(HOST, none if bound is None else bound, name)
            bounds.append(np.r_[checks.as_columns(HOST, given, name, self.n_features_in_)[:, 0], [none] * extra])
        return blls.solve(A, b, *bounds, control=self.control, **terms)


class SimplexRegression(_Regression):
    """Least squares with coefficients that are nonnegative and sum to one, as a synthetic control's do.

    Parameters
    ----------
    cohort : (n_features,) array_like of int, optional
        The simplex of each feature, from 0; negative for a coefficient with no constraint. By default there is one.
    alpha, fit_intercept, warm_start
        As for `BoundedRegression`, but there is no intercept by default.
    control : galahad_xp.sllsb.Control, optional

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

    def __init__(
        self,
        cohort: ArrayLike = None,
        *,
        alpha: float = 0.0,
        fit_intercept: bool = False,
        warm_start: bool = False,
        control: sllsb.Control | None = None,
    ) -> None:
        self.cohort, self.alpha, self.fit_intercept = cohort, alpha, fit_intercept
        self.warm_start, self.control = warm_start, control

    def _by_feature(self) -> dict[str, Any]:
        return {"cohort": self.cohort}

    def _solve(self, A: MatrixLike, b: Array, extra: int, **terms: Any) -> FitResult:
        cohort = np.zeros(self.n_features_in_) if self.cohort is None else self.cohort
        return sllsb.solve(A, b, cohort=np.r_[cohort, [-1] * extra], control=self.control, **terms)
