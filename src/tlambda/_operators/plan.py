"""A pyFFTW plan that both Python and kernels can run."""

import contextlib
import ctypes
import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._pyfftw import pyfftw
from tlambda.kernels._fftw import Handle, execute

# The way on without pyFFTW's Cython API: it takes the GIL for a moment around each transform.
# The target is compiled code, so no Ctrl-C can be raised, and lost, inside the callback.
_THROUGH_PYTHON = ctypes.CFUNCTYPE(None, ctypes.py_object)(pyfftw.FFTW.execute)


class Plan:
    """Call it, or pass its `handle` to `kernels._fftw.execute` while you keep the plan alive."""

    def __init__(self, planned: Any) -> None:
        self._planned = planned
        self.handle: Handle = (_entry_point(), id(planned))

    def __call__(self) -> None:
        self._planned.execute()


@functools.cache
def _entry_point() -> int:
    """The address of a C function that runs the plan which it is given."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if _transforms_correctly(address := _execute_nogil()):
            return address
    return ctypes.cast(_THROUGH_PYTHON, ctypes.c_void_p).value or 0


def _execute_nogil() -> int:
    """Cython lays out a class's methods in the order in which its .pxd file declares them."""
    declared = Path(pyfftw.__file__).with_name("pyfftw.pxd").read_text(encoding="utf-8")
    methods = re.findall(r"^ +cp?def (.*?\(self\b.*)$", declared, re.MULTILINE)
    slot = methods.index("void execute_nogil(self) noexcept nogil")
    unwrap = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
    table = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(pyfftw.FFTW.__pyx_vtable__, None)
    return table[slot]


def _transforms_correctly(address: int) -> bool:
    source, target = np.zeros((2, 4), complex)
    planned = pyfftw.FFTW(source, target, flags=("FFTW_ESTIMATE",), threads=1)
    source[1] = 1
    execute((address, id(planned)))
    return np.allclose(target, [1, -1j, -1, 1j])
