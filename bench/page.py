"""Make asv's published page readable at a glance."""

import json

import tlambda
from bench.revisions import RELEASES

_STYLE = """
.benchmark-container { width: 400px; height: 172px; margin: 4px; }
.benchmark-text { width: 392px; font-size: 13px; }
.benchmark-plot { width: 392px; height: 140px; }
.benchmark-group h1 { font-size: 22px; }
"""
# asv's thumbnails have no scale, hide a lone point, and stay empty until they are scrolled to.
_THUMBNAILS = {
    "shadowSize: 0": "shadowSize: 0, points: {show: true}",
    "labelMargin: 0": "labelMargin: 4",
    "minBorderMargin: 0": "minBorderMargin: 6",
    "ticks: [],\n                        min: 0": "min: 0, labelWidth: 40, tickFormatter: "
    "v => v && (v < 1e-3 || v > 1e4) ? v.toExponential(1) : String(+v.toPrecision(3))",
    "ticks: [],": "ticks: $.asv.main_json.ticks, min: $.asv.main_json.ticks[0][0], "
    "max: $.asv.main_json.ticks.at(-1)[0],",
    "if (visible) {": "if ($('#summarygrid-display').is(':visible')) {",
    "group + '</h1>'": "($.asv.main_json.headings[group] || group) + '</h1>'",
}
_HEADINGS = {
    "Speed": "Speed, against a planned FFT and its inverse (less is better)",
    "Peers": "Speed against peers (below 1, tlambda is faster)",
    "Errors": "Errors on noisy and hard data (less is better)",
    "full": "The full suite (click a plot for each size and type)",
}
_MOST_LABELS = 6


def finish(folder, head):
    """Leave out what no commit has measured, and give each thumbnail its axes."""
    index = json.loads((folder / "index.json").read_text())
    order = [*_HEADINGS]
    index["benchmarks"] = {
        name: index["benchmarks"][name]
        for name in sorted(index["benchmarks"], key=lambda n: order.index(n.partition(".")[0]))
        if _has_points(folder / "graphs" / "summary" / f"{name}.json")
    }
    commits = sorted((int(place), commit) for place, commit in index["revision_to_hash"].items())
    for place, commit in commits:
        index["tags"] |= {v: place for v, short in RELEASES.items() if commit.startswith(short)}
        if commit == head and tlambda.__version__ not in RELEASES:  # It cannot hold its own hash.
            index["tags"][tlambda.__version__] = place
    names = {place: name for name, place in index["tags"].items()}
    releases = (commit for commit in commits if commit[0] in names)
    labelled = sorted({*commits[:: -(-len(commits) // _MOST_LABELS)], commits[-1], *releases})
    index["ticks"] = [[place, names.get(place, commit[:7])] for place, commit in labelled]
    (folder / "index.json").write_text(json.dumps(index | {"headings": _HEADINGS}))

    script = (folder / "summarygrid.js").read_text()
    if all(old in script for old in _THUMBNAILS):  # Another version of asv keeps its own look.
        for old, new in _THUMBNAILS.items():
            script = script.replace(old, new)
        (folder / "summarygrid.js").write_text(script)
    with (folder / "asv.css").open("a") as style:
        style.write(_STYLE)


def _has_points(graph):
    return graph.exists() and any(value is not None for _, value in json.loads(graph.read_text()))
