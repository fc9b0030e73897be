"""What a release promises, and the script that stores it: `python tests/release.py`.

Run with the release installed, it writes that version's folder under tests/stored.
"""

import argparse
import contextlib
import enum
import inspect
import json
import pickle
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import reference
import scipy.sparse

import tlambda as tl
import tlambda.sklearn
from tlambda._cli import main
from tlambda._files.journal import Journal

STORED = Path(__file__).parent / "stored"
MODULES = (tl, tl.kernels, tl.problems, tl.theory, tlambda.sklearn)
BATCHES = {
    "fourier": "recover --mask inputs.npz:mask --data inputs.npz:spectra --sparsity 2 --real",
    "text": "recover --matrix M.csv --data rows.csv --sparsity 2 --noise 1e-3 --effort fast",
    "phase": "phase --magnitudes inputs.npz:patterns --support inputs.npz:support --nonneg "
    "--known inputs.npz:known --starts 2 --max-iter 200",
}


def public_objects():
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in MODULES
        for name in module.__all__
    }


def examples():
    """At least one instance of every public class."""
    dense, fourier = tl.problems.gaussian(6, 8, 1), tl.problems.fourier((2, 4), 6, 1)
    mask, ramp = fourier.mask, np.arange(8.0)
    measured = tl.FourierMagnitude(np.abs(np.fft.fft2(mask)), known=~np.eye(2, 4, 1, bool))
    sets = tl.Ball(ramp, 2.0), tl.HalfSpace(ramp, 1.0)
    result = tl.solve(*sets, history=True, max_iter=3)
    pair = tl.Sparse(1), tl.Affine(dense.op, dense.b)
    solvers = [tl.Solver(*sets), tl.Solver(*pair)]
    solvers.append(tl.Solver(tl.L1(0.1), tl.Affine(fourier.op, fourier.b), method=tl.RAAR(0.7)))
    solvers += [tl.Solver(*item, method=tl.TLambda("auto")) for item in (sets, pair)]
    for solver in solvers:
        solver.step(2)
    return [
        *(tl.TLambda(0.3), tl.RAAR(0.7), tl.RRR(0.4), tl.HIO(0.8)),
        *(tl.DouglasRachford(), tl.AlternatingProjections()),
        tl.PartialFourier(mask, norm="ortho", centered=True),
        tl.PartialFourier.from_indices((2, 4), [5, 0, 2], real=True),
        *(dense.op, tl.Matrix(scipy.sparse.csr_array(1j * dense.matrix), real=True)),
        *(*sets, measured, tl.Affine(fourier.op, fourier.b), tl.Box(-ramp, 1.0), tl.L1(ramp)),
        *(tl.Sparse(2, nonneg=True), tl.Sphere(ramp, 2.0), tl.Support(mask, real=True)),
        *(*solvers, result, result.history, tl.Status.GOAL_REACHED),
        tl.recover(fourier.op, fourier.b, 1),
        tl.recover_batch(dense.op, [dense.b, -dense.b], 1),
        tl.retrieve_phase(measured, tl.Support(mask), starts=2, max_iter=3, seed=0),
        tl.Shrinkwrap(threshold=0.2, every=7),
        *(dense, fourier, tl.problems.diffraction(32)),
        tl.theory.tlambda_averagedness(0.5),
        tl.theory.linear_rate(0.5, 0.5),
        tl.theory.nearest_pair(*sets, result),
        tlambda.sklearn.SparseRegressor(1).fit(dense.matrix, dense.b),
        tlambda.sklearn.SparseRegressorCV(cv=2).fit(dense.matrix, dense.b),
        *(tl.Wavelet(levels=2), tl.L1(0.1, basis=tl.Wavelet()), tl.Sparse(1, axis=0)),
        tl.PartialFourier(mask, inverse=True, centered_signal=True),
        tl.reconstruct(dense.op, dense.b, weight=0.1),
        tl.reconstruct_batch(dense.op, [dense.b, -dense.b], weight=0.1),
        *(tl.GAP(1.2), tl.TLambda("auto"), tl.Rank(1), tl.PositiveSemidefinite(rank=1)),
        *(tl.Simplex(2.0), tl.OneHot(), tl.Range(dense.matrix.T), tl.Magnitude(ramp)),
        *(tl.MaskedFourier([ramp, 1 - ramp]), tl.NonuniformFourier(ramp[:5, None] / 2, (8,))),
        # Of another module, so that the pickle has its name and not one Python's bytecode.
        tl.CompiledSet(numba.njit(reference.write_at_least), 0.5),
        *(tl.ByRow(ramp), tl.solve_batch(*sets, [ramp, -ramp], max_iter=3, history=True)),
    ]


def attributes(item):
    """The public values on an instance."""
    if isinstance(item, enum.Enum):
        return {"name": item.name, "value": item.value}
    found = {name: getattr(item, name, len) for name in dir(item) if not name.startswith("_")}
    return {name: value for name, value in found.items() if not callable(value)}


def behaviour(item):
    """Numbers that show whether an example is whole. It advances a solver."""
    x = np.cos(np.arange(8.0))
    seen = {
        name: np.array(value)
        for name, value in attributes(item).items()
        if isinstance(value, np.ndarray | np.generic | float | int | tuple)
    }
    if isinstance(item, tl.Solver):
        seen["stepped"] = np.append(item.step(2), item.iterate)
    elif type(item).__module__ == tl.TLambda.__module__:
        seen["solved"] = tl.solve(tl.Ball(0, 1), tl.Box(0.5, 2), x, method=item, max_iter=3).iterate
    if "axis=" in repr(item) or isinstance(item, tl.Rank):
        x = x.reshape(2, 4)
    elif isinstance(item, tl.PositiveSemidefinite):
        x = x[:4].reshape(2, 2)
    for method, argument in (("prox", x), ("forward", x), ("predict", x[None])):
        if hasattr(item, method):
            seen[method] = getattr(item, method)(argument)
    return seen


def _signature(function):
    """Each parameter, as "kind name" or "kind name=default"."""
    parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]


def _flags():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            main([])
    commands = parse.call_args.args[0]._subparsers._group_actions[0].choices
    return {
        f"tlambda {name} {flag}": {
            "default": repr(action.default),
            "nargs": action.nargs,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings
    }


def surface():
    """Every public name: a callable's parameters, a flag's settings, an enum's value, or None."""
    found = _flags()
    for name, item in public_objects().items():
        if isinstance(item, enum.EnumType):
            found |= {f"{name}.{member.name}": member.value for member in item}
        has_signature = callable(item) and not isinstance(item, enum.EnumType)
        found[name] = _signature(item) if has_signature else None
        for owner in getattr(item, "__mro__", ()):
            for member in vars(owner) if owner.__module__.startswith("tlambda") else ():
                is_hidden = member.startswith("_") and member not in ("__call__", "__len__")
                if not is_hidden and f"{name}.{member}" not in found:
                    value = getattr(item, member, None)
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    found[f"{name}.{member}"] = _signature(value) if is_method else None
    names = {id(item): name for name, item in public_objects().items()}
    for item in examples():
        for member in attributes(item):
            found.setdefault(f"{names[id(type(item))]}.{member}", None)
    return found


def _write_inputs():
    fourier = tl.problems.fourier((4, 6), 16, 2, batch=3)
    dense = tl.problems.gaussian(10, 12, 2, batch=3)
    support = np.pad(np.tri(3, dtype=bool), (0, 5))
    images = support * (1 + np.random.default_rng(0).random((3, 8, 8)))
    known = np.arange(64).reshape(8, 8) != 36
    arrays = {"mask": fourier.mask, "spectra": np.fft.fft2(fourier.x) * fourier.mask}
    arrays |= {"patterns": np.abs(np.fft.fft2(images)), "support": support, "known": known}
    np.savez_compressed("inputs.npz", **arrays)
    np.savetxt("M.csv", dense.matrix, "%.6f", ",")
    np.savetxt("rows.csv", dense.b, "%.6f", ",")


def _write_batch(name, line):
    """Its result, and its journal after one row."""
    assert main(f"{line} --workers 1 --out {name}.npz".split()) == 0
    add = Journal.add

    def add_and_stop(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    with mock.patch.object(Journal, "add", add_and_stop):
        assert main(f"{line} --workers 1 --out {name}.npz --force".split()) == 130


if __name__ == "__main__":
    (folder := STORED / tl.__version__).mkdir()  # It fails rather than replace a stored one.
    with contextlib.chdir(folder):
        lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items()]
        Path("surface.json").write_text("{\n" + ",\n".join(sorted(lines)) + "\n}\n")
        pickles = [(pickle.dumps(item), behaviour(item)) for item in examples()]
        Path("objects.pickle").write_bytes(pickle.dumps(pickles))
        _write_inputs()
        for name, line in BATCHES.items():
            _write_batch(name, line)
        for suffix in ("mat", "h5"):
            assert main(f"{BATCHES['phase']} --out phase.{suffix}".split()) == 0
        Path("batches.json").write_text(json.dumps(BATCHES, indent=0) + "\n")
