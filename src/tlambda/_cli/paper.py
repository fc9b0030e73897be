"""`tlambda paper`: the experiment in section 5 of Thao's paper, and `recover` on the same data."""

import functools
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from tlambda import problems
from tlambda._cli import plots
from tlambda._methods import RAAR, TLambda
from tlambda._recovery.batch import recover_batch
from tlambda._recovery.single import recover
from tlambda._result import History
from tlambda._sets.affine import Affine
from tlambda._sets.sparse import Sparse
from tlambda._solver import solve

Outcome = TypeVar("Outcome")

# The case, its s for 328 non-zeros, λ and β.
_CASES = (("consistent", 340, 0.45, 0.65), ("inconsistent", 310, 0.4, 0.6))
_BATCH_ENTRIES = 64 * 256**2


def _timed(call: Callable[[], Outcome]) -> tuple[Outcome, float]:
    """The result and the milliseconds of a second call: the first may compile and plan."""
    call()
    began = time.perf_counter()
    return call(), 1e3 * (time.perf_counter() - began)


def _picture_path(folder: Path) -> Path | None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        plots.check_plot_path(folder / "paper.png", replace=True)
    except ImportError as error:
        warnings.warn(f"no picture: {error}", stacklevel=1)
        return None
    except OSError as error:
        raise ValueError(f"cannot write to {folder}: {error.strerror}") from None
    return folder / "paper.png"


def run(options: Namespace) -> bool:
    problem = problems.paper(options.seed, size=options.size, noise=options.noise)
    chosen = None if options.lam is None else TLambda(options.lam)
    picture = _picture_path(options.out)
    nonzeros = int(np.count_nonzero(problem.x))
    print(
        f"{options.size}×{options.size} signal, {nonzeros} non-zeros, {problem.b.size} "
        f"frequencies, Poisson noise {options.noise:g}, seed {options.seed}\n\n"
        f"{'case':<14}{'s':>6}  {'method':<14}{'iterations':>10}"
        f"{'time':>11}{'gap':>11}{'error':>11}",
        flush=True,
    )
    x0 = np.random.default_rng([options.seed, 1]).standard_normal(problem.x.shape)
    fitting, results = Affine(problem.op, problem.b), []
    histories: dict[str, dict[str, History | None]] = {}
    for case, nominal, lam, beta in _CASES:
        # Rounded away from the true count, so that small sizes keep both cases.
        s = -(-nominal * nonzeros // 328) if nominal > 328 else nominal * nonzeros // 328
        runs = histories[f"{case} (s = {s})"] = {}
        ours = chosen or TLambda(lam)
        methods = {f"T_λ, λ={ours.lam}": ours, f"RAAR, β={beta}": RAAR(beta)}
        for name, method in methods.items():
            experiment = functools.partial(
                solve, Sparse(s), fitting, x0, method=method, warmup=10, atol=1e-10, rtol=0
            )
            result, milliseconds = _timed(experiment)
            runs[name] = experiment(history=True).history
            results.append((s, result))
            print(
                f"{case:<14}{s:>6}  {name:<14}{result.iterations:>10}{milliseconds:>8.1f} ms"
                f"{result.gap:>11.2e}{problem.error(result.x):>11.2e}"
                + ("" if result.converged else f"  ({result.status!s})"),
                flush=True,
            )
    s, first = results[0]
    _show_recover(options, problem, s)
    if picture:
        plots.save(picture, plots.draw_paper, histories, problem.x, first.x, replace=True)
        print(f"\npicture: {picture}")
    return all(result.converged for _, result in results)


def _show_recover(options: Namespace, problem: problems.Problem, s: int) -> None:
    noise = 1.5 * options.noise or None
    found, milliseconds = _timed(lambda: recover(problem.op, problem.b, s, noise=noise))
    print(
        f"\nrecover(op, b, {s}): {found.iterations} rounds, {milliseconds:.1f} ms, "
        f"error {problem.error(found.x):.2e}, feasible: {found.feasible}"
    )
    count = min(256, max(2, _BATCH_ENTRIES // problem.x.size))
    many = problems.paper(options.seed, size=options.size, noise=options.noise, batch=count)
    batch, milliseconds = _timed(lambda: recover_batch(many.op, many.b, s, noise=noise))
    print(
        f"recover_batch: {batch.feasible.sum()} of {count} feasible, "
        f"{1e3 * count / milliseconds:.0f} problems a second"
    )
