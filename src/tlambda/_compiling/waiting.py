"""While the compiler runs: fewer garbage collections, and a word to someone who is waiting."""

import contextlib
import gc
import sys
import time
from collections.abc import Iterator

NOTICE = (
    "tlambda: compiling kernels for this kind of problem, once; "
    "`tlambda compile` or tlambda.precompile() builds them all ahead of time"
)
_PATIENCE = 3.0  # seconds of compiling in this process
# Compiling makes millions of objects that stay, and the usual collections take a tenth of it.
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a worker's share of one."""
    processes = sys.modules.get("multiprocessing")
    if processes and processes.parent_process():
        return False
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return type(sys.stderr).__module__.startswith("ipykernel.") or sys.stderr.isatty()
    return False


class _Wait:
    """Numba's lock lets one thread compile at a time."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._spent = 0.0
        self._has_passed = False

    @property
    def is_compiling(self) -> bool:
        return self._began is not None

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Around each function. Helpers come so often that no timer thread is needed."""
        with contextlib.nullcontext() if self.is_compiling else self._outermost():
            yield
            self.check()

    @contextlib.contextmanager
    def _outermost(self) -> Iterator[None]:
        self._began, usual = time.monotonic(), gc.get_threshold()
        gc.set_threshold(usual[0] and _OBJECTS_BETWEEN_COLLECTIONS)
        try:
            yield
        finally:
            gc.set_threshold(*usual)
            self._spent += time.monotonic() - self._began
            self._began = None

    def check(self) -> None:
        if self._has_passed or self._began is None:
            return
        self._has_passed = self._spent + time.monotonic() - self._began > _PATIENCE
        if self._has_passed and is_watched():
            from tqdm import tqdm

            with contextlib.suppress(OSError):
                tqdm.write(NOTICE, sys.stderr)  # above a progress bar, if there is one
                sys.stderr.flush()


wait = _Wait()
