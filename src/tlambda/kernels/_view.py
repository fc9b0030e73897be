"""How kernels multiply by an operator A: they fill some buffers, and call a function by address.

So a route is compiled once for all operators. The function does what the view's `request` asks:

- FORWARD writes A·a to `samples`. The vector a is `entries` at the first `count` positions `at`,
  or `signal` if the count is DENSE. It may overwrite `signal`.
- ADJOINT writes A*·samples at those positions to `entries`.
- WHOLE_ADJOINT also writes all of that to `signal`.
"""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call, call_python
from tlambda.kernels._jit import helper
from tlambda.kernels._watch import WATCH

FORWARD, ADJOINT, WHOLE_ADJOINT = range(3)
NARROW, WIDE = range(2)  # the `View.handles`. The first may compute in single precision.
DENSE = -1
REQUEST = np.dtype(
    [
        ("task", np.int64),
        ("count", np.int64),
        ("work", np.int64),  # about the multiplications of the last product
        *WATCH,
    ],
    align=True,
)


class View(NamedTuple):
    """One thread's."""

    handles: Array
    request: Array
    at: Array
    entries: Array  # in double precision
    signal: Array  # in single precision
    samples: Array  # in double precision, viewed as reals
    sample_weights: Array  # These two are the dictionary's.
    row_weights: Array


@helper
def ask(view: View, function: int, task: int, count: int) -> None:
    view.request[0].task, view.request[0].count = task, count
    call(view.handles[function], (view.request,))


@addressable
def in_python(request: Array, function: int) -> None:
    """Hand the task and the count to the Python function of this `id`."""
    call_python(function, request[0].task, request[0].count)


@helper
def subtract_from(c: Array, samples: Array) -> float:
    """samples ← c − samples. Returns its squared norm."""
    misfit = 0.0
    for i in range(samples.size):
        samples[i] = left = c[i] - samples[i]
        misfit += left * left
    return misfit
