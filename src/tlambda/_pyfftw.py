"""pyFFTW's extension module, without the package around it.

That package imports SciPy's transforms, and Dask if it is installed, which takes longer than
importing Numba. The extension has `FFTW` and the functions for wisdom, and is all that we use.
"""

import contextlib
import importlib
import importlib.util
import os
import sys
from importlib.machinery import PathFinder
from typing import Any

_NAME = "pyfftw.pyfftw"


def _alone() -> Any:
    package: Any = importlib.util.find_spec("pyfftw")
    spec: Any = PathFinder.find_spec(_NAME, package.submodule_search_locations)
    try:
        extension = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(extension)
    finally:
        # A later `import pyfftw` then runs as usual, and Cython hands it this same module.
        if "pyfftw" not in sys.modules:
            sys.modules.pop(_NAME, None)
    return extension


def _load() -> Any:
    if "pyfftw" not in sys.modules:
        with contextlib.suppress(AttributeError, ImportError):
            return _alone()
    return importlib.import_module(_NAME)


pyfftw = _load()
BUILD = os.path.getsize(pyfftw.__file__)  # The version is known only to the package.
