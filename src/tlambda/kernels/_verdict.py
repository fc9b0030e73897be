"""What the verdict on a run needs to know. The arguments are those of `two_sets_step`."""

from tlambda._types import Array
from tlambda.kernels._address import call
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._two_sets import buffer_rows
from tlambda.kernels._vectors import copy, distance, peak

_FAR = 1e4  # times the iterate: beyond where a threshold gives zero, as a projection on it would


@helper
def _norm(x: Array, spare: Array) -> float:
    spare[0] = 0
    return distance(x, spare[:1])


@kernel
def judge(runs: Array, buffers: Array, size: int, outer: int, inner: int) -> None:
    """Measure the run's `gap`, `apart`, `distance` and `answer_size`."""
    run, (x, y, spare, a) = runs[0], buffer_rows(buffers, size)
    call(inner, (x, y))
    run.apart = distance(a, y)
    call(outer, (y, spare))
    run.gap = distance(y, spare)
    call(inner, (a, y))
    run.distance, run.answer_size = distance(a, y), _norm(a, spare)


@helper
def _moves_own_output(operator: int, point: Array, output: Array, tolerance: float) -> bool:
    """It overwrites `point`."""
    call(operator, (point, output))
    scale = distance(point, output)
    scale += _norm(output, point)
    call(operator, (output, point))
    return distance(output, point) > tolerance * scale


@kernel
def finds_prox_map(buffers: Array, size: int, outer: int, inner: int, tolerance: float) -> bool:
    """Whether an operator moves its own output, which no projection does, near x or far away."""
    x, y, point, _ = buffer_rows(buffers, size)
    copy(x, point)
    if _moves_own_output(inner, point, y, tolerance):
        return True
    for i in range(size):
        point[i] = y[i] + y[i] - x[i]
    if _moves_own_output(outer, point, y, tolerance):
        return True
    reach = peak(x) or peak(y) or 1.0
    for operator in (inner, outer):
        for i in range(size):
            point[i] = _FAR * (x[i] + (-1.5 if i % 3 == 1 else 1.5) * reach)
        if _moves_own_output(operator, point, y, tolerance):
            return True
    return False
