"""The automatic λ beside the best fixed one for each kind of problem, and what its rule costs."""

import functools

import numpy as np

import tlambda as tl
from bench import kinds
from bench.targets.rows import at_least, at_most
from bench.timing import interleaved

_STEPS = 2000


def automatic():
    rows = []
    for kind in kinds.KINDS:
        problems = kinds.instances(kind, kinds.SEEDS)
        fixed = {lam: kinds.score(problems, tl.TLambda(lam)) for lam in kinds.LAMS}
        (solved, steps), lam = kinds.score(problems, tl.TLambda("auto")), kinds.best(fixed)
        most = 2 if kinds.KINDS[kind] is kinds.sudoku else 1.3
        rows.append(at_least(f"{kind}: solved of {len(problems)}", solved, fixed[lam][0] - 1))
        rows.append(at_most(f"its median steps ÷ those of λ = {lam}", steps / fixed[lam][1], most))
    return rows


def rule():
    rng, rows = np.random.default_rng(0), []
    pairs = {
        f"a sphere and a box, n = {n}": (
            tl.Sphere(rng.normal(size=n), n),
            tl.Box(-1, 1),
            np.ones(n),
        )
        for n in (24, 900, 65_536)
    }
    for name, problem in (
        ("the fused step, 100×400", tl.problems.gaussian(100, 400, 25, noise=0.1)),
        ("the fused step, 64²", tl.problems.paper(size=64, noise=0.1)),
    ):
        pairs[name] = tl.Sparse(25), tl.Affine(problem.op, problem.b), None
    for name, arguments in pairs.items():
        steps = _STEPS * (50 if name.endswith("24") else 1) // (10 if name.endswith("536") else 1)
        run = functools.partial(tl.solve, *arguments, rtol=0, max_iter=steps)
        calls = {lam: functools.partial(run, method=tl.TLambda(lam)) for lam in ("auto", 0.9)}
        times = interleaved(calls, 15)
        rows.append(
            at_most(f"{name}: a step ÷ that of a fixed λ", times["auto"] / times[0.9], 1.15)
        )
    return rows


PARTS = (automatic, rule)
