"""The timed cases. asv, pytest-benchmark and the reports all build them from here.

A case takes its parameters and returns the call to time. TLAMBDA_BENCH_SMALL=1 keeps only the
smallest size.
"""

import collections
import functools
import itertools
import os
import subprocess
import sys
import tempfile

import numpy as np

import tlambda as tl
from bench import measured, peers, scenes
from bench.timing import fft_pair

IS_SMALL = bool(os.environ.get("TLAMBDA_BENCH_SMALL"))
SIZES = [64] if IS_SMALL else [64, 256, 1024, 2048]
PAPER_SIZE = 64 if IS_SMALL else 256
DTYPES = ["float64", "float32", "complex128", "complex64"]
METHODS = {
    "TLambda": (0.45,),
    "RAAR": (0.65,),
    "RRR": (0.5,),
    "HIO": (0.9,),
    "DouglasRachford": (),
    "AlternatingProjections": (),
}
CASES = {}
Case = collections.namedtuple("Case", "title build parameters")


class MissingFeature(NotImplementedError):
    """The measured commit is older than the feature. asv skips a case whose set-up raises this."""


def require(name):
    if not hasattr(tl, name):
        raise MissingFeature(name)


def case(title, **parameters):
    def register(build):
        CASES[build.__name__] = Case(title, build, parameters)
        return build

    return register


def sparsity(size):
    """The paper's s = 340, at the same rate."""
    return round(340 * (size / 256) ** 2)


def method(name):
    return getattr(tl, name)(*METHODS[name])


def paper_sets(size, dtype="float64"):
    problem = tl.problems.paper(size=size, dtype=dtype)
    return tl.Sparse(sparsity(size)), tl.Affine(problem.op, problem.b)


def photograph(size, noise=0.03):
    """A noisy 30% of the spectrum of scikit-image's camera."""
    rng, x = np.random.default_rng(0), scenes.picture("camera", size)
    mask = np.fft.fftshift(scenes.variable_density(rng, x.shape, 0.3))
    data = np.zeros((1, size, size), complex)
    data[0, mask] = scenes.noisy(rng, measured.kspace(x)[mask], noise)
    return measured.Scan(data, mask, None, lambda found: measured.relative_error(found, x))


def stepper(start, steps=50):
    """One step a call, from runs that start afresh, so that it never times a finished run."""

    def runs():
        while True:
            step = start()
            for _ in range(steps):
                yield step()

    return functools.partial(next, runs())


@case("A planned FFT and its inverse", size=SIZES)
def pair(size):
    return fft_pair(size)


@case("kernels.top_s", size=SIZES, dtype=DTYPES)
def top_s(size, dtype):
    """The public kernel, with the copy that keeps its input dense."""
    source = np.random.default_rng(0).standard_normal(size**2).astype(dtype)
    v, s = source.copy(), sparsity(size)
    scratch = np.empty(tl.kernels.scratch_size(s), np.int64), np.empty(tl.kernels.scratch_size(s))
    return lambda: (np.copyto(v, source), tl.kernels.top_s(v, s, *scratch))


@case("The reflection and update kernels", size=SIZES, dtype=DTYPES)
def reflect_and_update(size, dtype):
    x, y, a = np.ones((3, size**2), dtype)
    return lambda: (
        tl.kernels.tlambda_reflect(x, y, 0.5, a),
        tl.kernels.tlambda_update(x, y, a, 0.5),
    )


@case("solve, a T_λ step", size=SIZES, dtype=DTYPES)
def iteration(size, dtype="float64", name="TLambda"):
    sets = paper_sets(size, dtype)
    return stepper(lambda: tl.Solver(*sets, method=method(name)).step)


@case("solve, a step of each method", name=list(METHODS), size=SIZES)
def method_iteration(name, size):
    return iteration(size, name=name)


@case("A T_λ step in plain NumPy", size=SIZES)
def numpy_iteration(size):
    system = peers.fourier_system(tl.problems.paper(size=size))
    return stepper(lambda: peers.numpy_tlambda(system, sparsity(size)).__next__)


@case("solve, the paper's problem", size=SIZES[:3], dtype=DTYPES)
def solve(size, dtype):
    return functools.partial(tl.solve, *paper_sets(size, dtype))


@case("recover, the paper's problem", size=SIZES, dtype=DTYPES)
def recover(size, dtype="float64", signals=1):
    """Each call takes the next of `signals` problems."""
    problem = tl.problems.paper(size=size, dtype=dtype, batch=signals)
    rows = itertools.cycle(problem.b)
    return lambda: tl.recover(problem.op, next(rows), sparsity(size))


@case("recover_batch, 128 of the paper's problems", workers=sorted({1, 2, os.cpu_count() or 1}))
def batch(workers, rows=128):
    problem = tl.problems.paper(size=PAPER_SIZE, batch=32)
    b = np.tile(problem.b, (rows // 32, 1))
    return lambda: tl.recover_batch(problem.op, b, sparsity(PAPER_SIZE), workers=workers)


@case("recover_batch, 256 rows with n = 1,000", kind=["matrix", "fourier"], dtype=DTYPES)
def small_batch(kind, dtype="float64"):
    """256 problems with n = 1,000, m = 200 and 20 non-zeros, on one thread."""
    options = {"batch": 256, "dtype": dtype}
    if kind == "matrix":
        problem = tl.problems.gaussian(200, 1000, 20, **options)
    else:
        problem = tl.problems.fourier(1000, 200, 20, **options)
    return lambda: tl.recover_batch(problem.op, problem.b, 20, workers=1)


@case("recover on a 200×800 matrix", task=["factor and recover", "recover", "hard"])
def dense(task):
    problem = tl.problems.gaussian(200, 800, s := 80 if task == "hard" else 20)
    return lambda: tl.recover(problem.matrix if "factor" in task else problem.op, problem.b, s)


@case("A step of phase retrieval", constraint=["Support", "Sparse"], size=SIZES[:3], dtype=DTYPES)
def phase_iteration(constraint, size, dtype="float64"):
    pattern, kind = tl.problems.diffraction(size), np.dtype(dtype)
    inner = tl.FourierMagnitude(pattern.magnitudes.astype(kind.char.lower()), real=kind.kind == "f")
    outer = tl.Support(pattern.support) if constraint == "Support" else tl.Sparse(size**2 // 16)
    x0 = pattern.support.astype(dtype)
    return stepper(lambda: tl.Solver(outer, inner, x0, method=tl.RRR(0.5)).step)


@case("retrieve_phase, 300 steps", size=SIZES[:2])
def phase_retrieval(size):
    pattern = tl.problems.diffraction(size)
    sets = (
        tl.FourierMagnitude(pattern.magnitudes, real=True),
        tl.Support(pattern.support, nonneg=True),
    )
    return functools.partial(tl.retrieve_phase, *sets, seed=0, max_iter=300)


@case("reconstruct, a noisy photograph in wavelets", size=SIZES[:3])
def reconstruct(size):
    require("reconstruct")
    scan = photograph(size)
    return functools.partial(tl.reconstruct, scan.operator(), scan.samples(), basis=tl.Wavelet())


_FIRST_CALL = (
    f"import tlambda as tl; p = tl.problems.paper(size={PAPER_SIZE}); "
    f"assert tl.recover(p.op, p.b, {sparsity(PAPER_SIZE)}).feasible"
)
_SCRIPTS = {
    "baseline": "import numba, pyfftw; numba.njit(lambda: None)()",
    "import": "import tlambda",
    "warm": _FIRST_CALL,
    "cold": _FIRST_CALL,
}


@case("A new process", stage=["warm"] if IS_SMALL else list(_SCRIPTS))
def new_process(stage):
    """A whole process. The baseline imports Numba and pyFFTW and compiles an empty function."""

    def run():
        with tempfile.TemporaryDirectory() as empty:
            cache = {"TLAMBDA_CACHE_DIR": empty} if stage == "cold" else {}
            subprocess.run(
                [sys.executable, "-c", _SCRIPTS[stage]], env=os.environ | cache, check=True
            )

    return run
