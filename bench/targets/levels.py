"""What kernels lose when they are compiled for a level, and not for this model of processor."""

import contextlib
import statistics
import subprocess
import sys

from bench import regressions, revisions
from bench.headline import HEADLINES, Timed
from bench.targets.rows import at_most, figure
from tlambda._compiling import levels

SERVER = """
from bench import regressions
from tlambda._compiling import levels
levels.build_only(levels.native() if {0!r} == "native" else levels.named({0!r}))
regressions.serve()
"""


def _server(level):
    return subprocess.Popen(
        [sys.executable, "-c", SERVER.format(level.name)],
        env=revisions.environment(revisions.ROOT / "src"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def instruction_sets():
    """The two highest levels of this processor, against code for its model."""
    chosen = levels.runnable()[:2]
    timed = {name: one for name, one in HEADLINES.items() if isinstance(one, Timed)}
    with contextlib.ExitStack() as stack:
        model, *servers = (stack.enter_context(_server(one)) for one in (levels.native(), *chosen))
        for name, headline in timed.items():
            for level, server in zip(chosen, servers, strict=True):
                ratio = statistics.median(regressions.change(name, model, server) for _ in range(3))
                what = f"{headline.subject}, {level.name}"
                yield at_most(what, ratio, 1.1) if level is chosen[0] else figure(what, ratio)


PARTS = (instruction_sets,)
