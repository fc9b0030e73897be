"""The dashboard, the regression check and the comparisons, for `make check-bench`."""

import json
import math

import numpy as np
import pytest

import tlambda as tl
from bench import headline, page, peers, regressions
from bench.compare.__main__ import JOBS, report


def test_every_headline_figure_is_measured():
    for key, value in headline.measure_all().items():
        assert not isinstance(value, str), value
        assert 0 < value < math.inf, key


def test_a_missing_feature_is_skipped_and_a_fault_is_not(monkeypatch):
    monkeypatch.setattr("bench.cases.tl", object())
    assert math.isnan(headline.attempt(headline.HEADLINES["reconstruction"].measure))
    assert "AttributeError" in headline.attempt(headline.HEADLINES["step"].measure)


@pytest.mark.parametrize(
    ("name", "before", "after", "verdict"),
    [
        ("paper", 1.0, 1.05, "ok"),
        ("paper", 1.0, 1.2, "**worse**"),
        ("paper_with_noise", 0.02, 0.021, "**worse**"),
        ("paper_with_noise", 0.02, 0.01, "ok"),
        ("paper", math.nan, 1.0, "skipped"),
        ("paper_with_noise", 1.0, math.nan, "**fails**"),
        ("paper", 1.0, "a traceback", "**fails**"),
    ],
)
def test_verdicts(monkeypatch, name, before, after, verdict):
    outcomes = {"old": before, "new": after}
    monkeypatch.setattr(regressions, "ask", lambda _, *servers: [*map(outcomes.get, servers)])
    assert regressions.row(name, regressions.change(name, "old", "new"))[-1] == verdict


def test_the_page_has_no_empty_box_and_names_the_releases(tmp_path, monkeypatch):
    monkeypatch.setattr(tl, "__version__", "9.0")
    (graphs := tmp_path / "graphs" / "summary").mkdir(parents=True)
    (graphs / "Speed.measured.json").write_text("[[1, null], [2, 4.5]]")
    (graphs / "Speed.skipped.json").write_text("[[1, null]]")
    (tmp_path / "summarygrid.js").touch()
    names = dict.fromkeys(["full.never_run", "Speed.skipped", "Speed.measured"])
    commits = {1: "9fed93d0", 2: "abcdef01", 3: "bb245df0", 4: "12345678"}
    index = {"benchmarks": names, "tags": {}, "revision_to_hash": commits}
    (tmp_path / "index.json").write_text(json.dumps(index))
    page.finish(tmp_path, "12345678")
    index = json.loads((tmp_path / "index.json").read_text())
    assert [*index["benchmarks"]] == ["Speed.measured"]
    assert index["ticks"] == [[1, "0.1.0"], [2, "abcdef0"], [3, "0.2.0"], [4, "9.0"]]


@pytest.mark.parametrize("job", JOBS)
def test_each_comparison_gives_a_table_and_a_plot(job, tmp_path):
    text = report(job, tmp_path)
    assert "| --- |" in text
    assert "| nan" not in text
    assert (tmp_path / f"{job}.png").stat().st_size > 10_000


def test_the_peers_solve_what_they_are_timed_on():
    sampled, dense = tl.problems.paper(size=64), tl.problems.gaussian(40, 100, 5)
    for problem, system, s in (
        (sampled, peers.fourier_system(sampled), 21),
        (dense, peers.matrix_system(dense), 6),
    ):
        for x in (
            peers.last(peers.numpy_tlambda(system, s), 200),
            peers.settled(peers.normalised_iht(system, s)),
            peers.last(peers.pyproximal_dr(system, s, 0.1, 1.0), 800),
            peers.basis_pursuit(system, 1e-9),
        ):
            assert problem.error(x.reshape(problem.x.shape)) < 1e-6
    for x in (
        peers.omp_with_gram(dense.matrix, 5)(dense.b),
        peers.spams_omp(dense.matrix, dense.b[None], 5).toarray()[0],
        peers.spams_omp(np.float32(dense.matrix), np.float32([dense.b]), 5).toarray()[0],
        peers.spams_l1(dense.matrix, dense.b, 1e-6),
    ):
        assert dense.error(x) < 1e-5


@pytest.mark.parametrize("crowded", [False, True])
def test_the_peers_selection_is_exact(crowded):
    sizes = np.random.default_rng(0).random(20_000)
    sizes[::31] += crowded  # Then the sample's cut keeps too few.
    assert np.array_equal(peers.largest(sizes, 100), np.sort(np.argsort(sizes)[-100:]))
