"""How a long kernel lets Python run now and then, so that Ctrl-C and a cancelled batch end it."""

import threading
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType
from tlambda.kernels._address import call_python
from tlambda.kernels._jit import helper

WATCH = [("unwatched", np.int64), ("watcher", np.int64)]  # the fields of a record that counts work
_WORK_BETWEEN_CALLS = 200_000_000  # multiplications: some tens of milliseconds

this_thread = threading.local()  # A batch leaves its event `abandoned` here.


def _watcher(*_: int) -> None:
    if (abandoned := getattr(this_thread, "abandoned", None)) and abandoned.is_set():
        raise CancelledError


def watched(dtype: DType) -> Array:
    """One record with the fields of WATCH, for one thread."""
    record = aligned_zeros((1,), dtype)
    record["watcher"] = id(_watcher)
    return record


@helper
def count_work(record: Any, work: int) -> None:
    """Count these multiplications as done. It may raise."""
    record.unwatched += work
    if record.unwatched > _WORK_BETWEEN_CALLS:
        record.unwatched = 0
        call_python(int(record.watcher), work, work)
