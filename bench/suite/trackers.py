"""The headline figures for asv. One process measures all, as starting one outlasts most."""

import hashlib
import inspect

from bench.headline import HEADLINES, measure_all

timeout = 900


def setup_cache():
    return measure_all()


def _tracker(name, group, title):
    def track(outcomes):
        if isinstance(value := outcomes[name, group], str):
            raise RuntimeError(value)
        return value  # asv takes NaN as skipped.

    track.benchmark_name, track.pretty_name = f"{group}.track_{name}", title
    track.unit = title.rpartition(": ")[2]
    track.pretty_source = inspect.getsource(HEADLINES[name].build)
    track.version = hashlib.sha256(track.pretty_source.encode()).hexdigest()
    return track


globals().update(
    (f"{group}_{name}", _tracker(name, group, title))
    for name, headline in HEADLINES.items()
    for group, title in headline.figures().items()
)
