"""The automatic λ beside fixed ones and other methods: problems solved, and their median steps"""

import numpy as np

import tlambda as tl
from bench import kinds
from bench.cases import IS_SMALL
from bench.compare.style import OURS
from bench.timing import table

SEEDS, LAMS = kinds.SEEDS[: 1 if IS_SMALL else None], kinds.LAMS[:-1]
FIXED = {f"λ = {lam}": tl.TLambda(lam) for lam in LAMS} | {"Douglas-Rachford": tl.TLambda(1)}
TUNED = {"RAAR": (tl.RAAR, (0.65, 0.8, 0.9, 0.97)), "GAP": (tl.GAP, (1.2, 1.5, 1.8, 1.95))}


def cell(score):
    return f"{score[0]}, {score[1]:.0f}" if score[0] else "0"


def compared(kind):
    """The scores by column, and the row of the table. RAAR and GAP are tuned for this kind."""
    problems = kinds.instances(kind, SEEDS)
    methods = {'"auto"': tl.TLambda("auto")} | FIXED
    scores = {name: kinds.score(problems, method) for name, method in methods.items()}
    row = [kind, *map(cell, scores.values())]
    for name, (family, values) in TUNED.items():
        tried = {value: kinds.score(problems, family(value)) for value in values}
        scores[f"best {name}"] = score = tried[kinds.best(tried)]
        row.append(cell(score) + f" ({kinds.best(tried)})" * bool(score[0]))
    return scores, row


def draw(figure, results):
    solved, steps = figure.subplots(1, 2, sharey=True)
    names = list(next(iter(results.values())))
    blues = [(0.75 - 0.75 * t, 0.85 - 0.65 * t, 1 - 0.4 * t) for t in np.linspace(0, 1, len(LAMS))]
    looks = zip([OURS, *blues, "black", "tab:green", "tab:orange"], "*.....xs^", strict=True)
    for name, (colour, marker), shift in zip(
        names, looks, np.linspace(-0.3, 0.3, len(names)), strict=True
    ):
        counts, medians = np.transpose([scores[name] for scores in results.values()])
        places, size = np.arange(len(results)) + shift, {"*": 12, ".": 10}.get(marker, 5)
        solved.plot(counts, places, marker, color=colour, markersize=size, label=name)
        is_reliable = counts >= len(SEEDS) / 2
        steps.plot(medians[is_reliable], places[is_reliable], marker, color=colour, markersize=size)
    solved.set(
        xlabel=f"solved, of {len(SEEDS)}", yticks=range(len(results)), yticklabels=[*results]
    )
    solved.set_xticks(range(0, len(SEEDS) + 1, 5))
    steps.set(xlabel="median steps, where at least half are solved", xscale="log")
    solved.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=len(names), fontsize=9, columnspacing=0.8)
    figure.set_size_inches(11, 6.5)


def run(figure):
    results = {kind: compared(kind) for kind in kinds.KINDS}
    draw(figure, {kind: scores for kind, (scores, _) in results.items()})
    columns = next(iter(results.values()))[0]
    return table([f"solved of {len(SEEDS)}, steps", *columns], [row for _, row in results.values()])
