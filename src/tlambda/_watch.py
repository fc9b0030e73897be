"""Calls from kernels back into Python, whose exceptions (Ctrl-C among them) end the kernel."""

import ctypes
import threading
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import Handle
from tlambda.kernels._watch import FUNCTION, STOPPED

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Watch:
    """For one thread. Pass `state` to a kernel, and call `check` when it returns."""

    def __init__(self, abandoned: threading.Event | None = None) -> None:
        self.state = np.zeros(24, np.int64)[8:12]  # apart from what other threads write
        self._errors: list[BaseException] = []
        self._callbacks: dict[Any, tuple[Handle, Any]] = {}

        def poll() -> None:
            if abandoned is not None and abandoned.is_set():
                raise CancelledError

        self.state[FUNCTION] = self.handle(poll)[0]

    def handle(self, function: Callable[[], None], name: Any = None) -> Handle:
        """What lets a kernel call `function`, or the first that was given under this name."""
        if name not in self._callbacks:
            server = _serve(function, self.state, self._errors)
            next(server)
            callback = _CALLBACK(server.send)
            address = ctypes.cast(ctypes.byref(callback), ctypes.POINTER(ctypes.c_void_p))[0]
            self._callbacks[name] = (address, 0), callback
        return self._callbacks[name][0]

    def check(self) -> None:
        if self._errors:
            self.state[STOPPED] = 0
            raise self._errors.pop()


def _serve(
    function: Callable[[], None], state: Array, errors: list[BaseException]
) -> Generator[None, None, None]:
    # A generator resumes inside its `try`. A function would get a pending Ctrl-C before it had
    # entered one, and ctypes would swallow that.
    while True:
        try:
            while True:
                yield
                if not errors:
                    function()
        except GeneratorExit:
            raise
        except BaseException as error:
            state[STOPPED] = 1
            errors.append(error)
