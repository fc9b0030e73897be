"""How a long kernel lets Python run now and then, so that Ctrl-C and a cancelled batch stop it."""

from tlambda._types import Array
from tlambda.kernels._fftw import execute
from tlambda.kernels._jit import helper

# The entries of a watch, an int64 array. The last two are the handle of a Python callback.
STOPPED, WORK, FUNCTION, ARGUMENT = range(4)
_WORK_BETWEEN_CALLS = 200_000_000  # multiplications: some tens of milliseconds


@helper
def is_stopped(watch: Array, work: int) -> bool:
    """Count `work` as done, and say whether to give up."""
    watch[WORK] += work
    if watch[WORK] > _WORK_BETWEEN_CALLS:
        watch[WORK] = 0
        execute((watch[FUNCTION], watch[ARGUMENT]))
    return watch[STOPPED] != 0
