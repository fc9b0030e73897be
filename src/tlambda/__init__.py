"""Fast projection methods for sparse recovery and phase retrieval.

Start with `recover` for the sparse signal that fits some measurements, `reconstruct` for an image
or spectrum that is only compressible, `retrieve_phase` for Fourier magnitudes, and `solve` for
the iteration itself.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.3.0"

if _typing.TYPE_CHECKING:
    from tlambda import kernels as kernels
    from tlambda import problems as problems
    from tlambda import theory as theory
    from tlambda._compiling.ahead import precompile as precompile
    from tlambda._files.results import load_result as load_result
    from tlambda._intersect import intersect as intersect
    from tlambda._methods import GAP as GAP
    from tlambda._methods import HIO as HIO
    from tlambda._methods import RAAR as RAAR
    from tlambda._methods import RRR as RRR
    from tlambda._methods import AlternatingProjections as AlternatingProjections
    from tlambda._methods import DouglasRachford as DouglasRachford
    from tlambda._methods import TLambda as TLambda
    from tlambda._operators.fourier import PartialFourier as PartialFourier
    from tlambda._operators.masked_fourier import MaskedFourier as MaskedFourier
    from tlambda._operators.matrix import Matrix as Matrix
    from tlambda._operators.nonuniform import NonuniformFourier as NonuniformFourier
    from tlambda._phase.align import align as align
    from tlambda._phase.pattern import autocorrelation_support as autocorrelation_support
    from tlambda._phase.pattern import find_center as find_center
    from tlambda._phase.result import PhaseResult as PhaseResult
    from tlambda._phase.retrieve import retrieve_phase as retrieve_phase
    from tlambda._phase.shrinkwrap import Shrinkwrap as Shrinkwrap
    from tlambda._reconstruction.batch import BatchReconstruction as BatchReconstruction
    from tlambda._reconstruction.batch import reconstruct_batch as reconstruct_batch
    from tlambda._reconstruction.single import Reconstruction as Reconstruction
    from tlambda._reconstruction.single import reconstruct as reconstruct
    from tlambda._recovery.batch import recover_batch as recover_batch
    from tlambda._recovery.batch_result import BatchResult as BatchResult
    from tlambda._recovery.single import RecoveryResult as RecoveryResult
    from tlambda._recovery.single import recover as recover
    from tlambda._result import BatchSolution as BatchSolution
    from tlambda._result import History as History
    from tlambda._result import Result as Result
    from tlambda._result import Status as Status
    from tlambda._sets.affine import Affine as Affine
    from tlambda._sets.by_row import ByRow as ByRow
    from tlambda._sets.compiled import CompiledSet as CompiledSet
    from tlambda._sets.geometry import Ball as Ball
    from tlambda._sets.geometry import Box as Box
    from tlambda._sets.geometry import HalfSpace as HalfSpace
    from tlambda._sets.geometry import Sphere as Sphere
    from tlambda._sets.geometry import Support as Support
    from tlambda._sets.l1 import L1 as L1
    from tlambda._sets.magnitude import FourierMagnitude as FourierMagnitude
    from tlambda._sets.moduli import Magnitude as Magnitude
    from tlambda._sets.range import Range as Range
    from tlambda._sets.simplex import OneHot as OneHot
    from tlambda._sets.simplex import Simplex as Simplex
    from tlambda._sets.sparse import Sparse as Sparse
    from tlambda._sets.spectral import PositiveSemidefinite as PositiveSemidefinite
    from tlambda._sets.spectral import Rank as Rank
    from tlambda._sets.wavelet import Wavelet as Wavelet
    from tlambda._solve_batch import solve_batch as solve_batch
    from tlambda._solver import Solver as Solver
    from tlambda._solver import solve as solve

# Names load on first use, so that importing the package imports neither NumPy nor Numba.
_HOMES = {
    "_compiling.ahead": "precompile",
    "_files.results": "load_result",
    "_intersect": "intersect",
    "_methods": "HIO RAAR RRR AlternatingProjections DouglasRachford TLambda GAP",
    "_operators.fourier": "PartialFourier",
    "_operators.masked_fourier": "MaskedFourier",
    "_operators.matrix": "Matrix",
    "_operators.nonuniform": "NonuniformFourier",
    "_phase.align": "align",
    "_phase.pattern": "autocorrelation_support find_center",
    "_phase.result": "PhaseResult",
    "_phase.retrieve": "retrieve_phase",
    "_phase.shrinkwrap": "Shrinkwrap",
    "_reconstruction.batch": "BatchReconstruction reconstruct_batch",
    "_reconstruction.single": "Reconstruction reconstruct",
    "_recovery.batch": "recover_batch",
    "_recovery.batch_result": "BatchResult",
    "_recovery.single": "RecoveryResult recover",
    "_result": "History Result Status BatchSolution",
    "_sets.affine": "Affine",
    "_sets.by_row": "ByRow",
    "_sets.compiled": "CompiledSet",
    "_sets.geometry": "Ball Box HalfSpace Sphere Support",
    "_sets.l1": "L1",
    "_sets.magnitude": "FourierMagnitude",
    "_sets.moduli": "Magnitude",
    "_sets.range": "Range",
    "_sets.simplex": "OneHot Simplex",
    "_sets.sparse": "Sparse",
    "_sets.spectral": "PositiveSemidefinite Rank",
    "_sets.wavelet": "Wavelet",
    "_solve_batch": "solve_batch",
    "_solver": "Solver solve",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
_SUBMODULES = ("kernels", "problems", "theory")

if not _typing.TYPE_CHECKING:
    __all__ = sorted([*_HOME_OF, *_SUBMODULES])

    def __getattr__(name: str) -> object:
        if name in (*_SUBMODULES, "sklearn"):
            return _importlib.import_module(f"tlambda.{name}")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'tlambda' has no attribute {name!r}")
        module = _importlib.import_module(f"tlambda.{_HOME_OF[name]}")
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
