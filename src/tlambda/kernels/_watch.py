"""How a long kernel lets Python run now and then, so that Ctrl-C and a cancelled batch end it."""

import threading
from concurrent.futures import CancelledError

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import call_python
from tlambda.kernels._jit import helper

_WORK, _FUNCTION = range(2)  # the entries of a watch's state
_WORK_BETWEEN_CALLS = 200_000_000  # multiplications: some tens of milliseconds


class Watch:
    """For one thread. Kernels take its `state`, which is valid while it lives."""

    def __init__(self, abandoned: threading.Event | None = None) -> None:
        def check(*_: int) -> None:
            if abandoned is not None and abandoned.is_set():
                raise CancelledError

        self.state = np.zeros(18, np.int64)[8:10]  # apart from what other threads write
        self._check, self.state[_FUNCTION] = check, id(check)


@helper
def count_work(watch: Array, work: int) -> None:
    """Count these multiplications as done. It may raise."""
    watch[_WORK] += work
    if watch[_WORK] > _WORK_BETWEEN_CALLS:
        watch[_WORK] = 0
        call_python(watch[_FUNCTION], work, work)
