"""Fast projection methods for sparse recovery and phase retrieval.

Start with `recover` for the sparse signal that fits some measurements, `solve` for the iteration
itself, and `retrieve_phase` for Fourier magnitudes.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package does not import Numba.
_HOMES = {
    "_methods": "AlternatingProjections DouglasRachford HIO RAAR RRR TLambda",
    "_operators.fourier": "PartialFourier",
    "_operators.matrix": "Matrix",
    "_recovery.single": "RecoveryResult recover",
    "_recovery.batch": "recover_batch",
    "_result": "Result Status",
    "_sets.affine": "Affine",
    "_sets.sparse": "Sparse",
    "_solver": "Solver solve",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
_SUBMODULES = ("kernels", "problems", "theory")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"tlambda.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'tlambda' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"tlambda.{_HOME_OF[name]}"), name)
    return value
