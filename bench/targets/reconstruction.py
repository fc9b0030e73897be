"""The targets for `reconstruct` through any operator."""

import functools
import os
import statistics

import numpy as np

import tlambda as tl
from bench import bart, inverse, measured, radial
from bench.targets.rows import at_least, at_most, figure
from bench.timing import seconds

IMAGES = ("chelsea", "phantom", "coins", "camera", "ellipses", "page", "astronaut")
HAS_DATA = bool(os.environ.get("TLAMBDA_TEST_DATA"))
KINDS = ("blur", "pixels", "0/1", "±1", "views", "cosines")


def _against_variation(problem, **options):
    op = inverse.Counted(problem.matrix)
    result = tl.reconstruct(op, problem.b, basis=tl.Wavelet(), shape=problem.shape, **options)
    return problem.error(result.x) / inverse.least_variation_error(problem), op.products


def operators():
    """Errors over that of total variation at its best weight. A minute."""
    found = {name: _against_variation(p) for name, p in inverse.problems(IMAGES, 96, 11).items()}
    for kind in KINDS:
        ratios = [ratio for name, (ratio, _) in found.items() if kind in name]
        yield figure(f"{kind}, {len(ratios)} problems: median", statistics.median(ratios))
        yield at_most(f"{kind}: worst", max(ratios), 1.1)
    yield at_most("the most products", max(products for _, products in found.values()), 200)
    if HAS_DATA:
        for label, nonneg in (("the tooth", False), ("the tooth, with `nonneg`", True)):
            ratio, products = _against_variation(inverse.tooth(), nonneg=nonneg)
            yield at_most(label, ratio, 1.1)
            yield at_most(f"{label}: products", products, 200)


def _best_of_bart(run, error, first):
    """Downhill from `first`, by factors of √3."""
    tried = functools.cache(lambda k: error(run(first * 3 ** (k / 2))[0]))
    k = 0
    for step in (1, -1):
        while tried(k + step) < tried(k):
            k += step
    return tried(k), first * 3 ** (k / 2)


def _speedup(ours, theirs, rounds=3):
    times = [(seconds(ours), theirs()[1]) for _ in range(rounds)]
    own, other = map(statistics.median, zip(*times, strict=True))
    return own, other / own


def _spokes(name, first_weight=0.0005):
    if not bart.IS_INSTALLED or (name in radial.NEED_DATA and not HAS_DATA):
        return
    scan = radial.PROBLEMS[name]()
    run = functools.partial(bart.pics, scan.data, scan.maps, points=scan.points)
    least, weight = _best_of_bart(run, scan.error, first_weight)
    yield at_most(f"{name}: error, against BART's", scan.error(scan.reconstruct().x), least)
    own, speedup = _speedup(scan.reconstruct, functools.partial(run, weight))
    yield figure(f"{name}: seconds", own)
    yield at_least(f"{name}: speed over 100 steps of BART, weight {weight:.1g}", speedup, 3)
    _, speedup = _speedup(scan.reconstruct, functools.partial(run, weight, threads=2))
    yield figure(f"{name}: the same, with BART on two threads and us on one", speedup)


def spokes():
    for name in list(radial.PROBLEMS)[:-1]:
        yield from _spokes(name)


def heart():
    """Some minutes, nearly all of them BART's."""
    yield from _spokes(list(radial.PROBLEMS)[-1], 0.04)


def _bart_on_the_grid(scan, weight, steps=100):
    """Scaled to fit the data, as BART's centring differs by a phase where n/2 is odd."""
    maps = np.ones_like(scan.data) if scan.maps is None else scan.maps
    x, time = bart.pics(scan.data, maps, weight, steps=steps)
    seen = measured.kspace(maps * x) * scan.mask
    return x * np.vdot(seen, scan.data) / np.vdot(seen, seen), time


def cartesian():
    """BART takes its best weight, and the fewest steps that come within 2% of its least error."""
    for name in ("brain", "coils") if bart.IS_INSTALLED and HAS_DATA else ():
        scan = getattr(measured, name)()
        run = functools.partial(_bart_on_the_grid, scan)
        least, weight = _best_of_bart(run, scan.error, 0.003)
        counts = (10, 15, 20, 30, 40, 60, 80, 100)
        steps = next(k for k in counts if scan.error(run(weight, steps=k)[0]) <= 1.02 * least)
        samples = scan.samples()

        def ours(scan=scan, samples=samples):
            return tl.reconstruct(scan.operator(), samples, basis=tl.Wavelet(), maps=scan.maps)

        yield at_most(f"{name}: error, against BART's", scan.error(ours().x), least)
        own, speedup = _speedup(ours, functools.partial(run, weight, steps=steps), 7)
        yield figure(f"{name}: seconds", own)
        yield figure(f"{name}: speed over {steps} steps of BART, weight {weight:.1g}", speedup)


PARTS = (operators, spokes, heart, cartesian)
