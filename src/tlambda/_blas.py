"""Holding BLAS to one thread, so that its threads do not compete with ours."""

import os
import sys
import threading
from collections.abc import Callable
from typing import Any, Self


class _Library:
    """One loaded BLAS. Its limit may hold for the process, or for the thread that sets it."""

    def __init__(self, controller: Any) -> None:
        self.get: Callable[[], int | None] = controller.get_num_threads
        # From threadpoolctl 3.8, the first thread to set OpenBLAS's limit takes control of it, and
        # the public setter ignores all others. Ours come and go in any order, and must neither be
        # ignored nor take that control from the caller.
        self.set = getattr(controller, "_real_set_num_threads", controller.set_num_threads)
        self.is_per_thread: bool | None = None  # until the first change shows it

    def limit(self) -> int | None:
        """Go to one thread. Returns the count to restore, or None if nothing changed."""
        if (count := self.get()) in (1, None):
            return None
        if self.is_per_thread is not None:
            self.set(1)
            return count
        # By trial, as it depends on the build of the library and on threadpoolctl's version.
        before = self._seen_by_another_thread()
        self.set(1)
        self.is_per_thread = self._seen_by_another_thread() == before
        return count

    def restore(self, count: int) -> None:
        if self.get() == 1:  # Any other count is the caller's newer choice.
            self.set(count)

    def _seen_by_another_thread(self) -> int | None:
        seen: list[int | None] = []
        thread = threading.Thread(target=lambda: seen.append(self.get()))
        thread.start()
        thread.join()
        return seen[0]


class _Visit(threading.local):
    """How deep this thread is inside the limit, and the counts that it alone must restore."""

    def __init__(self) -> None:
        self.depth = 0
        self.counts: dict[_Library, int] = {}


class _BlasLimit:
    """A context that nests, on any number of threads. The last to leave lifts a shared limit."""

    def __init__(self) -> None:
        self._lock, self._visit, self._visitors = threading.Lock(), _Visit(), 0
        self._shared_counts: dict[_Library, int] = {}
        self._libraries: dict[str, _Library] = {}
        self._modules_seen = 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def __call__(self) -> Self:
        return self

    def __enter__(self) -> None:
        visit = self._visit
        with self._lock:
            if self._modules_seen != len(sys.modules):  # An import may have loaded another BLAS.
                self._find_libraries()
            for library in self._libraries.values():
                if library not in self._shared_counts and (count := library.limit()):
                    counts = visit.counts if library.is_per_thread else self._shared_counts
                    counts[library] = count
            self._visitors += 1
            visit.depth += 1

    def __exit__(self, *_: object) -> None:
        visit = self._visit
        with self._lock:
            self._visitors -= 1
            visit.depth -= 1
            if not visit.depth:
                _restore(visit.counts)
            if not self._visitors:
                _restore(self._shared_counts)

    def _find_libraries(self) -> None:
        from threadpoolctl import ThreadpoolController

        self._modules_seen = len(sys.modules)
        for controller in ThreadpoolController().select(user_api="blas").lib_controllers:
            self._libraries.setdefault(controller.filepath, _Library(controller))

    def _forget_other_threads(self) -> None:
        self._lock, self._visitors = threading.Lock(), self._visit.depth
        if not self._visitors:
            _restore(self._shared_counts)


def _restore(counts: dict[_Library, int]) -> None:
    while counts:
        library, count = counts.popitem()
        library.restore(count)


one_blas_thread = _BlasLimit()
