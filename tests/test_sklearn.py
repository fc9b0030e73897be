"""The regressors, against scikit-learn's OMP and plain least squares."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close
from release import STORED
from scipy.optimize import lsq_linear, nnls
from sklearn import clone, config_context, datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit
from sklearn.model_selection import GroupKFold, KFold, cross_validate
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks

from tlambda._regression import design, search
from tlambda.sklearn import SparseRegressor, SparseRegressorCV

PREMATURE = "Orthogonal matching pursuit ended prematurely"
beyond_the_rank = pytest.mark.filterwarnings(f"ignore:{PREMATURE}")
seeds = st.integers(0, 2**32).map(np.random.default_rng)


def rss(model, X, y):
    return ((model.predict(X) - y) ** 2).sum()


def least_rss(X, y):
    columns = np.c_[X, np.ones(len(X))]
    return ((columns @ np.linalg.lstsq(columns, y)[0] - y) ** 2).sum()


def correlated(rng, samples=40, features=12):
    X = rng.standard_normal((samples, features)).cumsum(axis=1) + 3
    return X, X @ rng.standard_normal(features) + rng.standard_normal(samples)


def sparse_table(rng, shape, entries):
    places = tuple(rng.integers(length, size=entries) for length in shape)
    return scipy.sparse.csr_array((rng.random(entries), places), shape)


@parametrize_with_checks(
    [SparseRegressor(), SparseRegressor(tol=1.0, fit_intercept=False), SparseRegressorCV()]
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@beyond_the_rank
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("shape", [(60, 200), (50, 50), (300, 20)])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("options", [{"n_nonzero_coefs": 3}, {"tol": 0.1}])
def test_it_stands_in_for_omp(rng, shape, targets, options):
    X, coef = rng.standard_normal(shape) + 5, np.zeros((shape[1], *targets))
    coef[[2, 7, 11]] = 1 + rng.random((3, *targets))
    y = X @ coef + 4 + 0.01 * rng.standard_normal((shape[0], *targets))
    ours, theirs = SparseRegressor(**options, n_jobs=2), OrthogonalMatchingPursuit(**options)
    assert_close(ours.fit(X, y).coef_, theirs.fit(X, y).coef_, 1e-9)
    assert_close(ours.intercept_, theirs.intercept_, 1e-9)
    assert_close(ours.predict(X), theirs.predict(X), 1e-9)
    assert np.array_equal(ours.n_iter_, theirs.n_iter_)


@pytest.mark.parametrize("name", ["diabetes", "wine", "digits", "breast_cancer"])
@beyond_the_rank
def test_real_tables_are_fitted_no_worse_than_by_omp(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    X[0] = X[1:].mean(axis=0)  # Centring turns this sample into rounding.
    for s in range(1, X.shape[1] + 1, 1 + X.shape[1] // 16):
        omp = OrthogonalMatchingPursuit(n_nonzero_coefs=s)
        theirs = min(rss(omp.fit(table, y), table, y) for table in (X, scale(X)))
        assert rss(SparseRegressor(s, n_jobs=-2).fit(X, y), X, y) <= theirs * (1 + 1e-9)


@given(seeds, st.integers(1, 12), st.sampled_from([14, 40, 600]))
def test_omp_is_never_ahead(rng, s, features):
    X, y = correlated(rng, 30, features)
    X *= rng.lognormal(size=features)
    theirs = rss(OrthogonalMatchingPursuit(n_nonzero_coefs=s).fit(X, y), X, y) * (1 + 1e-8)
    assert rss(SparseRegressor(s, effort="fast").fit(X, y), X, y) <= theirs
    by_tol = SparseRegressor(tol=theirs, effort="fast").fit(X, y)
    assert by_tol.n_iter_ <= s
    assert rss(by_tol, X, y) <= theirs


@given(seeds, st.integers(1, 6))
def test_no_single_swap_is_left(rng, s):
    X, y = correlated(rng)
    model = SparseRegressor(s, effort="thorough").fit(X, y)
    at = np.flatnonzero(model.coef_)
    swapped = [np.r_[np.delete(at, place), j] for place in range(s) for j in range(12)]
    assert rss(model, X, y) == pytest.approx(min(least_rss(X[:, other], y) for other in swapped))


@given(seeds, st.integers(2, 5), st.booleans())
def test_the_best_of_few_subsets_is_found(rng, s, positive):
    X = rng.standard_normal((40, 3)) @ rng.standard_normal((3, 9)) + 0.3 * rng.random((40, 9))
    X[:, 8] = X[:, 0] - X[:, 1]
    y = X[:, :3] @ [1, -1, 1] + 0.3 * rng.standard_normal(40)
    X, y = X - X.mean(axis=0), y - y.mean()

    def error(part):  # SciPy 1.13's nnls cycles on dependent columns.
        return 2 * lsq_linear(part, y, (0, np.inf), "bvls").cost if positive else least_rss(part, y)

    best = min(error(X[:, at]) for at in itertools.combinations(range(9), s))
    assert rss(SparseRegressor(s, positive=positive).fit(X, y), X, y) == pytest.approx(best)
    assert SparseRegressor(tol=best * (1 + 1e-8), positive=positive).fit(X, y).n_iter_ <= s


@pytest.mark.parametrize("asks_itself", [False, True])
def test_groups_are_routed_to_the_splitter(rng, asks_itself):
    (X, y), groups = correlated(rng, 120), np.arange(120) // 10
    model, outer = SparseRegressorCV(cv=GroupKFold(3)), GroupKFold(4)
    expected = [
        model.fit(X[train], y[train], groups=groups[train]).score(X[test], y[test])
        for train, test in outer.split(X, y, groups)
    ]
    with pytest.raises(TypeError, match="metadata routing"):
        model.fit(X, y, cohort=groups)
    with config_context(enable_metadata_routing=True):
        model = model.set_fit_request(groups=True) if asks_itself else model
        scores = cross_validate(model, X, y, cv=outer, params={"groups": groups})["test_score"]
    assert_close(scores, expected)


@pytest.mark.parametrize("options", [{"n_nonzero_coefs": 30}, {"tol": 1e-12}])
def test_a_signal_that_stepwise_search_misses(rng, options):
    X, coef = rng.standard_normal((100, 300)), np.r_[np.ones(30), np.zeros(270)]
    assert SparseRegressor(**options, effort="fast").fit(X, X @ coef).coef_[30:].any()
    assert_close(SparseRegressor(**options).fit(X, X @ coef + 2).coef_, coef, 1e-9)


@pytest.mark.parametrize("decades", [6, 170])
def test_feature_scales_and_constants_do_not_matter(rng, decades):
    X = rng.standard_normal((40, 60)) * np.logspace(-decades, decades, 60)
    X[:, 5] = 0.1
    model = SparseRegressor(4).fit(X, 10.0**decades * X[:, 0] + 10.0**-decades * X[:, 59] + 3)
    assert np.flatnonzero(model.coef_).tolist() == [0, 59]
    assert model.intercept_ == pytest.approx(3)


@pytest.fixture(params=["dense", "sparse"])
def form(request, monkeypatch):
    """With sparse tables kept so, however small."""
    monkeypatch.setattr(design, "_stays_sparse", scipy.sparse.issparse)
    return np.asarray if request.param == "dense" else scipy.sparse.csr_array


@pytest.mark.parametrize("dtypes", ["dd", "ff", "fd"])
@pytest.mark.parametrize("samples", [60, 20_000])
def test_rounding_is_not_fitted(rng, form, dtypes, samples):
    Z, shares = rng.standard_normal((samples, 3)), rng.dirichlet(np.ones(7), samples)
    Z, shares = Z.astype(dtypes[0]), shares.astype(dtypes[0])
    X = np.c_[Z, 1.8 * Z[:, 0] + 32, Z[:, 1] - Z[:, 2] + 1000, shares.sum(axis=1)].astype(dtypes[1])
    y = Z @ [1, 1, 0] + rng.standard_normal(samples)
    with pytest.warns(RuntimeWarning, match=PREMATURE):
        model = SparseRegressor(4).fit(form(X), y)
    assert (model.n_iter_, model.coef_[5], model.coef_.dtype) == (3, 0, X.dtype)
    assert rss(model, X, y) == pytest.approx(least_rss(Z, y), 1e-3)
    assert np.abs(SparseRegressorCV().fit(form(X), y).coef_).max() < 2


@pytest.mark.parametrize(("dtype", "offset"), [("f", 1e5), ("d", 1e12)])
def test_a_small_spread_is_still_a_feature(rng, form, dtype, offset):
    X = (rng.standard_normal((200, 4)) + offset).astype(dtype)
    model = SparseRegressor(1).fit(form(X), 2 * (X[:, 2] - offset))
    assert_close(model.coef_, [0, 0, 2, 0], 1e-6)


def test_an_ill_conditioned_fit_keeps_its_digits(rng):
    X, coef = rng.random((100, 1)) ** np.arange(1, 9), rng.standard_normal(8)
    assert_close(SparseRegressor(8).fit(X, X @ coef).coef_, coef, 1e-8)


def test_tol_searches_up_to_the_rank(rng, form):
    Z = np.c_[rng.standard_normal((200, 20)), np.eye(4)[rng.integers(4, size=200)]]
    X, y = np.c_[Z, Z[:, 0]], Z @ (1 + rng.random(24)) + 0.01 * rng.standard_normal(200)
    least = least_rss(X, y)
    assert SparseRegressor(tol=1.001 * least).fit(form(X), y).n_iter_ == 23
    with pytest.warns(ConvergenceWarning, match="reaches tol"):
        model = SparseRegressor(tol=0.999 * least).fit(form(X), y)
    assert rss(model, X, y) == pytest.approx(least)
    wide = rng.standard_normal((30, 90))
    assert SparseRegressor(tol=0, effort="fast").fit(form(wide), y[:30]).n_iter_ == 29
    assert not SparseRegressor(tol=201 * y.var()).fit(form(X), y).coef_.any()


def test_long_sums_do_not_hide_that_one_hot_columns_are_dependent(rng, form):
    X = np.hstack([np.eye(k)[rng.integers(k, size=100_000)] for k in (2, 3, 7)])
    with pytest.warns(RuntimeWarning, match=PREMATURE):
        model = SparseRegressor(10).fit(form(X), X @ rng.random(12) + rng.random(len(X)))
    assert model.n_iter_ == 9


@pytest.mark.parametrize("positive", [False, True])
def test_only_the_rank_brings_the_warning(rng, positive):
    X = rng.standard_normal((50, 5)) @ rng.standard_normal((5, 9))
    assert SparseRegressor(5, positive=positive).fit(X, X[:, 3]).n_iter_ == 1
    assert SparseRegressor(5, positive=positive).fit(X, np.full(50, 0.1)).n_iter_ == 0
    for table, s in ((X, 6), (X[:4], 4), (0 * X, 1)):
        with pytest.warns(RuntimeWarning, match=PREMATURE):
            SparseRegressor(s, positive=positive).fit(table, table[:, 3])


@pytest.mark.parametrize("options", [{"n_nonzero_coefs": 5}, {"tol": 400.0}])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_weight_is_a_count(rng, form, options, fit_intercept):
    (X, y), counts = correlated(rng), rng.integers(4, size=40)
    X[:, 1:] *= rng.random((40, 11)) < 0.5
    X[counts == 0] = 1e30
    model = SparseRegressor(**options, fit_intercept=fit_intercept)
    expected = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_close(model.fit(form(X), y, counts).coef_, expected.coef_, 1e-9)
    assert model.intercept_ == pytest.approx(expected.intercept_)


def test_equal_samples_with_different_targets(rng):
    X, y = np.tile(rng.standard_normal((10, 30)), (2, 1)), rng.standard_normal(20)
    least = least_rss(X, y)
    assert rss(SparseRegressor(tol=1.01 * least).fit(X, y), X, y) <= 1.01 * least
    with pytest.warns(ConvergenceWarning, match="reaches tol"):
        assert rss(SparseRegressor(tol=0.99 * least).fit(X, y), X, y) == pytest.approx(least)


@given(seeds, st.integers(1, 12))
def test_positive_fits(rng, s):
    X, y = correlated(rng)
    X, y = X - X.mean(axis=0), y - y.mean()
    assert_close(SparseRegressor(12, positive=True).fit(X, y).coef_ + 1, nnls(X, y)[0] + 1, 1e-8)
    coef = SparseRegressor(s, positive=True).fit(X, y).coef_
    assert np.count_nonzero(coef) <= s
    if coef.any():
        assert_close(coef[coef != 0], nnls(X[:, coef != 0], y)[0], 1e-8)


@pytest.mark.parametrize(
    "model",
    [
        SparseRegressor(12),
        SparseRegressor(tol=2.5, positive=True),
        SparseRegressorCV(cv=2),
    ],
)
def test_a_large_sparse_table_stays_sparse(rng, model):
    X = sparse_table(rng, (20_000, 10_000), 200_000)
    y = X[:, :12] @ (1 + rng.random(12)) + 5 + 0.01 * rng.standard_normal(20_000)
    SparseRegressor(2).fit(*correlated(rng))  # Compiling takes memory too.
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 << 20
    assert np.flatnonzero(model.coef_).tolist() == [*range(12)]
    assert_close(model.coef_[:12], LinearRegression().fit(X[:, :12].toarray(), y).coef_, 1e-9)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("options", [{"n_nonzero_coefs": 60}, {"tol": 1e-6}])
def test_long_sparse_fits_grow_in_batches(rng, monkeypatch, options, positive):
    monkeypatch.setattr(search, "_LONGEST_BASIS", 8)
    half, coef = sparse_table(rng, (5000, 1500), 40_000), 1 + rng.random(60)
    X = scipy.sparse.hstack([half, half])
    model = SparseRegressor(**options, positive=positive).fit(X, half[:, :60] @ coef + 1)
    assert_close(model.coef_[:60] + model.coef_[1500:1560], coef, 1e-6)
    assert model.n_iter_ == 60


def test_long_sparse_paths_grow_in_batches(rng, monkeypatch):
    monkeypatch.setattr(search, "_LONGEST_BASIS", 8)
    X = sparse_table(rng, (5000, 3000), 80_000)
    y = X[:, :60] @ (1 + rng.random(60)) + 0.05 * rng.standard_normal(5000)
    model = SparseRegressorCV(cv=3).fit(X, y)
    assert 60 <= model.n_nonzero_coefs_ < 80
    assert model.coef_[:60].all()


def test_cross_validation_follows_forward_selection(rng, form):
    (X, y), weights = correlated(rng, 60, 7), rng.random(60)
    model = SparseRegressorCV(cv=3, n_jobs=2).fit(form(X), y, weights)
    for errors, (train, test) in zip(model.mse_path_.T, KFold(3).split(X), strict=True):

        def error(at, rows, train=train):
            fit = LinearRegression().fit(X[train][:, at], y[train], weights[train])
            return np.average((fit.predict(X[rows][:, at]) - y[rows]) ** 2, weights=weights[rows])

        at = []
        for seen in errors:
            at = min(([*at, j] for j in range(7) if j not in at), key=lambda at: error(at, train))
            assert seen == pytest.approx(error(at, test))
    assert model.n_nonzero_coefs_ == 1 + model.mse_path_.mean(axis=1).argmin()
    assert_close(model.coef_, SparseRegressor(model.n_nonzero_coefs_).fit(X, y, weights).coef_)


def test_paths_go_as_far_as_they_need(rng):
    X = rng.standard_normal((400, 200))
    y = X[:, :50] @ (1 + rng.random(50)) + 0.1 * rng.standard_normal(400)
    assert 50 <= SparseRegressorCV(positive=True).fit(X, 1e-200 * y).n_nonzero_coefs_ < 55
    model = SparseRegressorCV(max_iter=7, cv=GroupKFold(4)).fit(X, y, groups=np.arange(400) % 8)
    assert model.mse_path_.shape == (7, 4)


@pytest.mark.parametrize("model", [SparseRegressor(4), SparseRegressorCV()])
def test_data_frames_with_bool_and_nullable_columns(rng, model):
    X = np.c_[rng.integers(2, size=(50, 3)), rng.random((50, 2))]
    kinds = dict(zip("abcde", ["bool", "boolean", "Int64", "Float64", "float32"], strict=True))
    frame = pd.DataFrame(X, columns=[*kinds]).astype(kinds)
    y = pd.Series(X @ [1, 2, 3, 4, 0], dtype="Float64")
    model.fit(frame, y, pd.Series(rng.integers(1, 4, 50), dtype="Int64"))
    assert_close(model.coef_, [1, 2, 3, 4, 0], 1e-9)
    assert model.predict(frame).dtype == float
    assert model.fit(frame, frame["b"]).score(frame, X[:, 1]) == pytest.approx(1)
    frame.loc[3, "c"] = pd.NA
    with pytest.raises(ValueError, match="NaN"):
        model.fit(frame, y)


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [
        (SparseRegressor(13), None, "n_nonzero_coefs is 13, but X has only 12"),
        (SparseRegressor(tol=-1), None, "tol"),
        (SparseRegressor(positive="yes"), None, "positive"),
        (SparseRegressorCV(max_iter=0), None, "max_iter"),
        (SparseRegressor(), -np.ones(40), "sample_weight .* negative"),
        (SparseRegressor(), np.full(40, np.nan), "sample_weight .* NaN"),
        (SparseRegressorCV(), np.eye(40)[0], "cv has no fold with weight"),
    ],
)
def test_bad_input(rng, model, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*correlated(rng), weights)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_released_pickle_clones_and_refits(rng):
    payloads = pickle.loads((STORED / "0.1.0" / "objects.pickle").read_bytes())
    old = pickle.loads(next(data for data, _ in payloads if b"SparseRegressor" in data))
    X, y = correlated(rng)
    for model in (clone(old), old):
        assert_close(model.fit(X, y).coef_, SparseRegressor(1).fit(X, y).coef_)
