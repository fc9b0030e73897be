"""A scikit-learn regressor. It needs the ``sklearn`` extra."""

import warnings
from typing import Any, Self

import numpy as np

from tlambda import _checks
from tlambda._machine import worker_count
from tlambda._operators.matrix import Matrix
from tlambda._optional import require
from tlambda._recovery.batch import recover_batch
from tlambda._recovery.settings import EFFORTS
from tlambda._recovery.single import recover
from tlambda._types import Array

require("sklearn", "sklearn", "tlambda.sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseRegressor"]


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least squares with few non-zero coefficients, in place of `OrthogonalMatchingPursuit`.

    `recover` chooses the features, whatever their scales, and ordinary least squares fits them.

    Parameters
    ----------
    n_nonzero_coefs
        The most non-zeros for each target; by default a tenth of the features, and at least 1.
    tol
        If given, it overrides that: use the fewest features (up to half the samples, where X is
        wide) that bring the squared norm of the residual down to `tol`.
    fit_intercept
        Fit a constant as well.
    effort
        As in `recover`.
    n_jobs
        Threads for several targets; None means 1, and -1 every core.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_nonzero_coefs_, n_features_in_
        Shaped as in `OrthogonalMatchingPursuit`.
    """

    def __init__(
        self,
        n_nonzero_coefs: int | None = None,
        *,
        tol: float | None = None,
        fit_intercept: bool = True,
        effort: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.effort = effort
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to dense `X`, samples × features, and to one or several targets `y`."""
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=(np.float64, np.float32)
        )
        self.n_nonzero_coefs_ = self._checked_sparsity(X.shape[1])
        features = X.astype(np.float64)
        targets = _checks.array("y", y).astype(np.float64).reshape(len(y), -1)
        x_mean, y_mean = features.mean(axis=0), targets.mean(axis=0)
        if not _checks.flag("fit_intercept", self.fit_intercept):
            x_mean, y_mean = np.zeros_like(x_mean), np.zeros_like(y_mean)
        # What centring leaves of a constant feature is rounding, and must not be scaled up.
        usable = np.ptp(X, axis=0) > 0 if self.fit_intercept else X.any(axis=0)
        features, targets = (features - x_mean)[:, usable], targets - y_mean

        coef = np.zeros((targets.shape[1], X.shape[1]))
        iterations = np.zeros(len(coef), int)
        if usable.any():
            lengths = np.linalg.norm(features, axis=0)
            features /= lengths
            # In X's own precision, so that its rounding is not taken for a misfit.
            supports, iterations = self._choose(features.astype(X.dtype), targets.T)
            for row, target, chosen in zip(coef, targets.T, supports, strict=True):
                fit = np.linalg.lstsq(features[:, chosen], target)[0]
                row[np.flatnonzero(usable)[chosen]] = fit / lengths[chosen]

        intercept = (y_mean - coef @ x_mean).astype(X.dtype)
        single = len(coef) == 1
        self.coef_ = (coef[0] if single else coef).astype(X.dtype)
        self.intercept_ = (intercept if y.ndim > 1 else intercept[0]) if self.fit_intercept else 0.0
        self.n_iter_ = int(iterations[0]) if single else iterations
        return self

    def _checked_sparsity(self, features: int) -> int | None:
        _checks.choice("effort", self.effort, EFFORTS)
        if self.tol is not None:
            _checks.number("tol", self.tol)
            return None
        if self.n_nonzero_coefs is None:
            return max(features // 10, 1)
        if (s := _checks.integer("n_nonzero_coefs", self.n_nonzero_coefs, 1)) > features:
            raise ValueError(f"n_nonzero_coefs is {s}, but X has only {features} feature(s)")
        return s

    def _choose(self, features: Array, targets: Array) -> tuple[list[Array], Array]:
        """The chosen features and the iterations, for each target."""
        op = Matrix(features)
        op._products.row_weights = None  # A sample near the mean must not count for more.
        if self.n_nonzero_coefs_ is not None:
            jobs = _checks.integer("n_jobs", self.n_jobs or 1, -(2**31))
            workers = jobs if jobs > 0 else max(1, worker_count(None) + 1 + jobs)
            found = recover_batch(
                op, targets, self.n_nonzero_coefs_, effort=self.effort, workers=workers
            )
            rows = zip(found.indices, found.values, strict=True)
            return [indices[values != 0] for indices, values in rows], found.iterations
        assert self.tol is not None
        results = [
            recover(op, b, noise=self.tol**0.5 / (np.linalg.norm(b) or 1), effort=self.effort)
            for b in targets
        ]
        if not all(result.feasible for result in results):
            warnings.warn("no fit was found that reaches tol", ConvergenceWarning, stacklevel=3)
        return [np.flatnonzero(r.x) for r in results], np.array([r.iterations for r in results])

    def predict(self, X: Any) -> Array:
        """X·coef + intercept."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse=("csr", "csc", "coo"))
        return X @ self.coef_.T + self.intercept_
