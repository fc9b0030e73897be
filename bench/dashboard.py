"""The asv suite: a timing for every case, and the figures that survive a noisy machine."""

import numpy as np

import tlambda as tl
from bench import breakdown, cases
from bench.timing import fft_pair, ratio

ROUNDS = 1 if cases.IS_SMALL else 15


def _timing(name, build, parameters):
    def setup(self, *values):
        self.call = build(*values)
        self.call()

    def time_call(self, *values):
        self.call()

    members = {"setup": setup, "time_call": time_call, "__module__": __name__, "rounds": 1}
    members |= {"params": list(parameters.values()), "param_names": list(parameters)}
    return type(
        name.title().replace("_", ""), (), members | {"pretty_name": name.replace("_", " ")}
    )


globals().update(
    (suite.__name__, suite)
    for suite in (_timing(name, *case) for name, case in cases.CASES.items())
)


class Kernels:
    """Each private kernel, inside a call that uses it."""

    WORKLOAD_OF = {
        kernel: workload
        for workload, kernels in {
            "T_λ step": "combine write_samples reselect fold read_samples track_measurements",
            "RAAR step": "reselect_dense",
            "recover": "collect normalise plain_step gram_from_psf fit_with_gram prune "
            "exchange_samples expand relative_misfit",
            "large recover": "fit_step spread keep_measured gather",
            "dense recover": "gram_from_columns",
            "matrix batch": "mix_columns gram_from_table fill_supports",
            "Fourier batch": "densify",
            "phase step": "repack impose_magnitudes project_sparse advance",
            "phase retrieval": "project_support compare_on_support distance",
        }.items()
        for kernel in kernels.split()
        if not (cases.IS_SMALL and workload == "large recover")  # Only large supports use them.
    }
    params, param_names, unit = [list(WORKLOAD_OF)], ["kernel"], "FFT pairs"

    def track_pairs(self, kernel):
        return float(breakdown.breakdown(self.WORKLOAD_OF[kernel], min(ROUNDS, 5))[kernel])


class Ratios:
    params, param_names, unit = [cases.SIZES, cases.DTYPES], ["size", "dtype"], "FFT pairs"

    def track_iteration(self, size, dtype):
        return ratio(cases.iteration(size, dtype), fft_pair(size), ROUNDS)

    def track_recover(self, size, dtype):
        return ratio(cases.recover(size, dtype), fft_pair(size), ROUNDS if size < 1024 else 3)


class Throughput:
    params, param_names, unit = [cases.CASES["batch"][1]["workers"]], ["workers"], "× one worker"

    def track_speedup(self, workers):
        return ratio(cases.batch(1), cases.batch(workers), ROUNDS)


class Convergence:
    params, param_names, unit = [["TLambda", "RAAR", "recover"]], ["route"], "iterations"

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

    def peakmem_call(self, name, size):
        getattr(cases, name)(size)()


def _calls(call, count):
    return [call() for _ in range(count)]
