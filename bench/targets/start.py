"""The targets for starting a process."""

from bench import cases
from bench.targets.rows import at_most, figure
from bench.timing import interleaved


def start_up():
    times = interleaved({s: cases.new_process(s) for s in ("baseline", "warm", "cold")}, 3)
    yield figure("importing Numba and pyFFTW and compiling nothing, s", times["baseline"])
    yield at_most(
        "a new process with warm caches, against that", times["warm"] / times["baseline"], 1.5
    )
    yield at_most("the very first run, against that", times["cold"] / times["baseline"], 15)


PARTS = (start_up,)
