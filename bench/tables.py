"""The regressors beside scikit-learn's OMP: `python -m bench.tables [fits|cv|sparse]`."""

import functools
import sys
import tracemalloc
import warnings

import numpy as np
import scipy.sparse
from sklearn import datasets
from sklearn.linear_model import OrthogonalMatchingPursuit, OrthogonalMatchingPursuitCV
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.preprocessing import PolynomialFeatures, scale

from bench.timing import interleaved, seconds, table
from tlambda.sklearn import SparseRegressor, SparseRegressorCV


def real_tables():
    """Standardised, which is how OMP does best."""
    tables = {}
    for name in ("diabetes", "wine", "breast_cancer", "digits"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        tables[name.replace("_", " ")] = scale(X), y.astype(float)
    for name in ("diabetes", "breast cancer"):
        X, y = tables[name]
        products = PolynomialFeatures(include_bias=False).fit_transform(X)
        tables[f"{name}, with products"] = scale(products), y
    return tables


def gaussian(samples, features, s):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((samples, features))
    return X, X[:, :s] @ rng.standard_normal(s) + rng.standard_normal(samples)


def problems():
    for name, (X, y) in real_tables().items():
        for s in sorted({max(X.shape[1] // 10, 3), X.shape[1] // 2}):
            yield name, X, y, {"n_nonzero_coefs": s}
    yield name, X, y, {"tol": 0.03 * len(y) * y.var()}
    images = datasets.load_digits().data
    atoms = scale(images[:500].T)
    yield "a digit by 500 others", atoms, images[-1], {"n_nonzero_coefs": 10}
    yield "200 digits by 500 others", atoms, images[-200:].T, {"n_nonzero_coefs": 10}
    for shape, s in [((200, 1000), 10), ((200, 1000), 100), ((500, 5000), 50), ((20000, 200), 20)]:
        yield "Gaussian, noisy", *gaussian(*shape, 20), {"n_nonzero_coefs": s}
    yield "Gaussian, noisy", *gaussian(200, 1000, 20), {"tol": 1.0}
    for shape, s in [((200, 1000), 50), ((100, 5000), 12)]:
        yield "Gaussian, only noise", *gaussian(*shape, 0), {"n_nonzero_coefs": s}


def milliseconds(models, X, y):
    fits = {model: functools.partial(model.fit, X, y) for model in models}
    return [f"{1e3 * time:.1f}" for time in interleaved(fits, 5).values()]


def fits():
    rows = []
    for name, X, y, options in problems():
        models = SparseRegressor(**options), OrthogonalMatchingPursuit(**options)
        times = milliseconds(models, X, y)
        ours, theirs = (((model.predict(X) - y) ** 2).sum() for model in models)
        counts = " / ".join(f"{np.mean(model.n_iter_):.0f}" for model in models)
        name += ", by `tol`" * ("tol" in options)
        rows.append([name, "{}×{}".format(*X.shape), counts, f"{ours / theirs:.3f}", *times])
    header = ["Table", "Shape", "Non-zeros, ours / OMP's", "RSS over OMP's", "ms", "OMP, ms"]
    return table(header, rows)


def cv():
    rows, splits = [], ShuffleSplit(10, test_size=0.25, random_state=0)
    for name, (X, y) in (real_tables() | {"Gaussian, noisy": gaussian(200, 1000, 20)}).items():
        longer = OrthogonalMatchingPursuitCV(max_iter=min(X.shape[1], 64))
        models = SparseRegressorCV(), OrthogonalMatchingPursuitCV(), longer
        order = np.random.default_rng(0).permutation(len(y))
        X, y = X[order], y[order]
        times = milliseconds(models, X, y)
        scores = [cross_val_score(model, X, y, cv=splits).mean() for model in models]
        cells = zip(scores, models, times, strict=True)
        rows.append([name, *(f"{r2:.3f}, {m.n_nonzero_coefs_}, {ms}" for r2, m, ms in cells)])
    header = ["Held-out R², non-zeros, ms", "`SparseRegressorCV`", "OMP's CV", "with `max_iter=64`"]
    return table(header, rows)


def sparse():
    rows, rng = [], np.random.default_rng(0)
    for shape, s in [((100_000, 2000), 50), ((50_000, 200_000), 50), ((50_000, 200_000), 500)]:
        places = tuple(rng.integers(length, size=2_000_000) for length in shape)
        X = scipy.sparse.csr_array((rng.random(2_000_000), places), shape)
        y = X[:, :s] @ (1 + rng.random(s)) + 0.1 * rng.standard_normal(shape[0])
        model = SparseRegressor(s)
        tracemalloc.start()
        found = np.count_nonzero(model.fit(X, y).coef_[:s])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        time = seconds(functools.partial(model.fit, X, y))
        rows.append(["{}×{}".format(*shape), f"{found} of {s}", f"{time:.2f}", peak >> 20])
    return table(["Sparse, 2 million entries", "True features found", "s", "Peak MiB"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
    parts = {part.__name__: part for part in (fits, cv, sparse)}
    for name in sys.argv[1:] or parts:
        print(parts[name](), flush=True)
