"""Regressors for scikit-learn. They need the ``sklearn`` extra."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse

from tlambda import _checks
from tlambda._machine import worker_count
from tlambda._optional import require
from tlambda._recovery.settings import EFFORTS
from tlambda._regression.fitting import Fitter, Model, Samples
from tlambda._types import Array

require("sklearn", "sklearn", "tlambda.sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils.metadata_routing import (  # noqa: E402
    MetadataRouter,
    MethodMapping,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseRegressor", "SparseRegressorCV"]

_TABLES = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}
# It starts as OMP's does, so that filters written for that one apply.
_BEYOND_THE_RANK = (
    "Orthogonal matching pursuit ended prematurely due to linear dependence in the dictionary. "
    "n_nonzero_coefs is {}, but X has fewer independent features."
)


class _Regressor(RegressorMixin, BaseEstimator):
    fit_intercept: bool
    positive: bool = False  # for pickles from before this argument
    effort: str
    n_jobs: int | None

    def _fitter(self) -> Fitter:
        jobs = _checks.integer("n_jobs", self.n_jobs or 1, -(2**31))
        return Fitter(
            _checks.flag("fit_intercept", self.fit_intercept),
            _checks.flag("positive", self.positive),
            _checks.choice("effort", self.effort, EFFORTS),
            jobs if jobs > 0 else max(1, worker_count(None) + 1 + jobs),
        )

    def _keep(self, model: Model, X: Any, y: Array) -> None:
        coef, intercept = model.coef.astype(X.dtype), model.intercept.astype(X.dtype)
        counts, single = np.count_nonzero(coef, axis=1), len(coef) == 1
        self.coef_ = coef[0] if single else coef
        self.intercept_ = (intercept if y.ndim > 1 else intercept[0]) if self.fit_intercept else 0.0
        self.n_iter_ = int(counts[0]) if single else counts

    def predict(self, X: Any) -> Array:
        """X·coef + intercept."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_TABLES) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SparseRegressor(MultiOutputMixin, _Regressor):
    """Least squares with few non-zero coefficients, in place of `OrthogonalMatchingPursuit`.

    Parameters
    ----------
    n_nonzero_coefs
        The most non-zeros for each target; by default a tenth of the features, and at least 1.
    tol
        If given, it overrides that: use the fewest features found that bring the weighted sum of
        squared residuals down to `tol`.
    fit_intercept
        Fit a constant as well.
    positive
        Allow no negative coefficient.
    effort
        "fast", "auto" or "thorough": how long to look for a better choice of features.
    n_jobs
        Threads for several targets; None means 1, and -1 every core.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_nonzero_coefs_, n_features_in_, feature_names_in_
        As in `OrthogonalMatchingPursuit`.
    """

    def __init__(
        self,
        n_nonzero_coefs: int | None = None,
        *,
        tol: float | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        effort: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.effort = effort
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to `X`, samples × features, dense or sparse, and to one or several targets `y`."""
        fitter = self._fitter()
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_TABLES)
        if self.tol is not None:
            s, tol = None, _checks.number("tol", self.tol)
        elif self.n_nonzero_coefs is None:
            s, tol = max(X.shape[1] // 10, 1), None
        else:
            s, tol = _sparsity(self.n_nonzero_coefs, X), None
        model = fitter.fit(_samples(X, y, sample_weight), s, tol)
        self._keep(model, X, y)
        self.n_nonzero_coefs_ = s
        if model.exceeds_rank:
            warnings.warn(_BEYOND_THE_RANK.format(s), RuntimeWarning, stacklevel=2)
        if model.misses_tol:
            warnings.warn("no fit was found that reaches tol", ConvergenceWarning, stacklevel=2)
        return self


class SparseRegressorCV(_Regressor):
    """A `SparseRegressor` for one target, whose sparsity is chosen by cross-validation.

    Each fold grows one path of fits, a feature at a time.

    Parameters
    ----------
    max_iter
        The most non-zeros to try. By default, paths go on until the held-out error has long
        stopped falling.
    cv
        The number of folds (by default 5), a splitter, or pairs of training and test indices.
    fit_intercept, positive, effort
        As in `SparseRegressor`.
    n_jobs
        Threads for the folds; None means 1, and -1 every core.

    Attributes
    ----------
    n_nonzero_coefs_
        The sparsity with the least mean error.
    mse_path_
        The held-out mean squared error with 1, 2, … non-zeros (rows) in each fold (columns).
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        Of the fit to all samples at that sparsity.
    """

    __metadata_request__fit: ClassVar = {"groups": False}  # The splitter asks for them.

    def __init__(
        self,
        *,
        max_iter: int | None = None,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        effort: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.max_iter = max_iter
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.effort = effort
        self.n_jobs = n_jobs

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **metadata: Any
    ) -> Self:
        """Weights count in the fits and in their errors; `groups` go to the splitter.

        With scikit-learn's metadata routing, so does all other metadata that it requests.
        """
        fitter = self._fitter()
        most = None if self.max_iter is None else _checks.integer("max_iter", self.max_iter, 1)
        X, y = validate_data(self, X, y, y_numeric=True, **_TABLES)
        samples = _samples(X, y, sample_weight)
        splits = check_cv(self.cv).split(X, y, **self._for_the_splitter(groups, metadata))
        folds = [fold for fold in splits if all(samples.weights[rows].any() for rows in fold)]
        if not folds:
            raise ValueError("cv has no fold with weight among both its training and test samples")
        self.n_nonzero_coefs_, self.mse_path_ = fitter.cross_validate(samples, folds, most)
        self._keep(fitter.fit(samples, self.n_nonzero_coefs_), X, y)
        return self

    def _for_the_splitter(self, groups: Any, metadata: dict[str, Any]) -> dict[str, Any]:
        if metadata and not get_config()["enable_metadata_routing"]:
            raise TypeError(
                f"fit got {', '.join(metadata)}, which needs scikit-learn's metadata routing: "
                "call sklearn.set_config(enable_metadata_routing=True)"
            )
        routed = process_routing(self, "fit", **metadata).splitter.split if metadata else {}
        return {"groups": groups, **routed}

    def get_metadata_routing(self) -> Any:
        """What this estimator requests for itself, and what its splitter does."""
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=self).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)


def _sparsity(value: Any, X: Any) -> int:
    if (s := _checks.integer("n_nonzero_coefs", value, 1)) > X.shape[1]:
        raise ValueError(f"n_nonzero_coefs is {s}, but X has only {X.shape[1]} feature(s)")
    return s


def _samples(X: Any, y: Any, sample_weight: Any) -> Samples:
    if scipy.sparse.issparse(y):
        raise TypeError("y must be dense, not a sparse matrix")
    count = X.shape[0]
    targets = np.ascontiguousarray(_checks.array("y", y).reshape(count, -1).T, float)
    if sample_weight is None:
        return Samples(X, targets, np.ones(count))
    weights = _checks.array("sample_weight", sample_weight, real=True).astype(float)
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {count} samples")
    _checks.require("sample_weight", weights >= 0, "a negative value")
    if not weights.any():
        raise ValueError("sample_weight is all zero: no sample is left to fit")
    return Samples(X, targets, np.broadcast_to(weights, count))
