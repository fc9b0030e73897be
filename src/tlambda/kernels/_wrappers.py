"""Maps that are made of other maps, or of other people's code. Points are flat reals."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call, call_python
from tlambda.kernels._c_calls import call_c
from tlambda.kernels._scalars import like
from tlambda.kernels._vectors import copy, fill, is_finite


@addressable
def through_python(x: Array, out: Array, function: int) -> None:
    """Call the Python function of this `id` with the two addresses."""
    if is_finite(x):
        call_python(function, x.ctypes.data, out.ctypes.data)
    else:  # The run is lost; say so by its status, not by the function's error.
        fill(out, np.nan)


@addressable
def through_c(x: Array, out: Array, function: int, data: int) -> None:
    if call_c((function, np.intp(x.ctypes.data), np.intp(out.ctypes.data), x.size, data)) != 0:
        raise RuntimeError("the C function of a CompiledSet reported an error: it did not return 0")


@addressable
def guarded(x: Array, out: Array, spare: Array, project: int) -> None:
    """What the map fails to write is NaN. If `spare` has entries, it gets a copy of x there."""
    fill(out, np.nan)
    if spare.size:
        copy(x, spare)
    call(project, (spare if spare.size else x, out))


@addressable
def on_real_parts(x: Array, out: Array, spare: Array, project: int) -> None:
    """The points are complex, and the map is one of real points."""
    for i in range(spare.shape[1]):
        spare[0, i] = x[2 * i]
    call(project, (spare[0], spare[1]))
    for i in range(spare.shape[1]):
        out[2 * i], out[2 * i + 1] = spare[1, i], 0


@addressable
def onto_product(x: Array, out: Array, members: Array) -> None:
    """Points have a row for each of the handles."""
    for k in range(members.size):
        call(members[k], (x[k], out[k]))


@addressable
def onto_diagonal(x: Array, out: Array) -> None:
    """Give every row the mean of the rows."""
    mean, share = out[0], like(x, 1 / len(x))
    fill(mean, 0.0)
    for k in range(len(x)):
        for i in range(mean.size):
            mean[i] += share * x[k, i]
    for k in range(1, len(x)):
        copy(mean, out[k])
