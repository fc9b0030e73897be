"""The full suite: a timing for every case, and further figures that survive a noisy machine."""

import numpy as np

import tlambda as tl
from bench import cases
from bench.timing import fft_pair, ratio

ROUNDS = 1 if cases.IS_SMALL else 15


def _titled(title):
    def decorate(function):
        function.pretty_name = title
        return function

    return decorate


def _timing(name, title, build, parameters):
    def setup(self, *values):
        self.call = build(*values)
        self.call()

    @_titled(f"{title}: seconds")
    def time_call(self, *values):
        self.call()

    members = {"setup": setup, "time_call": time_call, "__module__": __name__, "rounds": 1}
    members |= {"params": list(parameters.values()), "param_names": list(parameters)}
    return type(name.title().replace("_", ""), (), members)


globals().update(
    (suite.__name__, suite)
    for suite in (_timing(name, *case) for name, case in cases.CASES.items())
)


class Ratios:
    params, param_names, unit = [cases.SIZES, cases.DTYPES], ["size", "dtype"], "FFT pairs"

    @_titled("solve, a T_λ step: time in FFT pairs")
    def track_iteration(self, size, dtype):
        return ratio(cases.iteration(size, dtype), fft_pair(size), ROUNDS)

    @_titled("recover, the paper's problem: time in FFT pairs")
    def track_recover(self, size, dtype):
        return ratio(cases.recover(size, dtype), fft_pair(size), ROUNDS if size < 1024 else 3)


class Throughput:
    params, param_names, unit = (
        [cases.CASES["batch"].parameters["workers"]],
        ["workers"],
        "× one worker",
    )

    @_titled("recover_batch: speed-up over one worker (more is better)")
    def track_speedup(self, workers):
        return ratio(cases.batch(1), cases.batch(workers), ROUNDS)


class Convergence:
    params, param_names, unit = [["TLambda", "RAAR", "recover"]], ["route"], "iterations"

    @_titled("The paper's problem: iterations")
    def track_iterations(self, route):
        size = cases.PAPER_SIZE
        if route == "recover":
            return float(np.mean([r.iterations for r in _calls(cases.recover(size, signals=8), 8)]))
        x0 = np.random.default_rng(0).standard_normal((size, size))
        options = {"method": cases.method(route), "warmup": 10, "atol": 1e-10, "rtol": 0}
        return tl.solve(*cases.paper_sets(size), x0, **options).iterations


class RecoveryRate:
    params, param_names = [["gaussian", "signs"], [50, 80]], ["amplitudes", "nonzeros"]
    unit = "share of 200×800 problems"

    @_titled("recover on 200×800: share recovered (more is better)")
    def track_recovered(self, amplitudes, nonzeros):
        rows = 1 if cases.IS_SMALL else 30
        problem = tl.problems.gaussian(200, 800, nonzeros, amplitudes=amplitudes, batch=rows)
        found = tl.recover_batch(problem.op, problem.b, nonzeros).x
        return float(np.mean(np.abs(found - problem.x).max(axis=1) < 1e-8))


class Memory:
    params, param_names = [["recover", "iteration"], cases.SIZES], ["case", "size"]

    def setup_cache(self):
        # In a process of its own, so that the compiler's memory is not counted.
        for name in self.params[0]:
            for size in cases.SIZES[:3]:
                getattr(cases, name)(size)()

    @_titled("The paper's problem: peak memory in bytes")
    def peakmem_call(self, name, size):
        getattr(cases, name)(size)()


def _calls(call, count):
    return [call() for _ in range(count)]
