"""Where the time goes: seconds in each kernel and transform. `python -m bench.breakdown`."""

import collections
import contextlib
import sys
import time
from unittest import mock

import numpy as np

import tlambda as tl
from bench import cases
from bench.timing import fft_pair, machine, seconds, table

SIZE = cases.PAPER_SIZE
# The name, how to build the call, and how often to call it for one sample.
WORKLOADS = {
    "T_λ step": (lambda: cases.iteration(SIZE), 50),
    "RAAR step": (lambda: cases.iteration(SIZE, name="RAAR"), 50),
    "recover": (lambda: cases.recover(SIZE, signals=8), 8),
    "large recover": (lambda: cases.recover(256 if cases.IS_SMALL else 1024), 1),
    "dense recover": (lambda: cases.dense("recover"), 8),
    "matrix batch": (lambda: cases.small_batch("matrix"), 1),
    "Fourier batch": (lambda: cases.small_batch("fourier"), 1),
    "phase step": (lambda: cases.phase_iteration("Sparse", SIZE), 50),
    "phase retrieval": (lambda: cases.phase_retrieval(64), 1),
}


@contextlib.contextmanager
def clocked():
    """Yield a counter that kernels, BLAS products and transforms planned inside add seconds to."""
    from numba.core.dispatcher import Dispatcher

    from tlambda._operators import fftw, grid
    from tlambda._operators.dense_frame import DenseFrame

    spent, plan = collections.Counter(), fftw.plan

    def clock(name, function):
        def timed(*arguments):
            began = time.perf_counter()
            result = function(*arguments)
            spent[name] += time.perf_counter() - began
            return result

        return timed

    def timed_plan(*arguments, inverse):
        return clock("inverse FFT" if inverse else "forward FFT", plan(*arguments, inverse))

    for name in ("solve", "recover", "recover_batch", "retrieve_phase", "problems"):
        getattr(tl, name, None)  # Loads the modules to patch.
    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(fftw, "plan", timed_plan))
        patches.enter_context(mock.patch.object(grid, "_grids", {}))
        for name in ("whiten", "back_projection"):
            timed = clock("BLAS", getattr(DenseFrame, name))
            patches.enter_context(mock.patch.object(DenseFrame, name, timed))
        for module in [m for name, m in sys.modules.items() if name.startswith("tlambda._")]:
            for name, value in list(vars(module).items()):
                if isinstance(value, Dispatcher):
                    patches.enter_context(mock.patch.object(module, name, clock(name, value)))
        yield spent


def breakdown(workload, rounds=15):
    """Median FFT pairs a call: of each part, of the rest (Python and NumPy), and the total."""
    build, calls = WORKLOADS[workload]
    samples, pair = [], fft_pair(SIZE)
    with clocked() as spent:
        call = build()
        for _ in range(1 + rounds):
            spent.clear()
            total, unit = seconds(call, calls), seconds(pair, 10)
            parts = {name: value / calls for name, value in spent.items()}
            parts |= {"rest": total - sum(parts.values()), "total": total}
            samples.append({name: value / unit for name, value in parts.items()})
    return {name: np.median([s.get(name, 0) for s in samples[1:]]) for name in samples[-1]}


def main():
    rows = []
    for workload in WORKLOADS:
        parts = breakdown(workload)
        total = parts.pop("total")
        ranked = sorted(parts.items(), key=lambda item: -item[1])
        shares = [f"{name} {value / total:.0%}" for name, value in ranked if value > 0.02 * total]
        rows.append([workload, ", ".join(shares)])
    print(machine(), table(["call", "shares above 2%"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
