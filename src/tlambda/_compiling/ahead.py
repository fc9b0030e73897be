"""Filling the cache ahead of time, on a process for each core."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba

from tlambda import _checks, _machine, _store
from tlambda._compiling import cache, levels, signatures, waiting
from tlambda._optional import progress_bar
from tlambda._parallel import as_finished

_MEMORY_OF_A_WORKER = 1 << 30


def precompile(
    *, cpu: str | None = None, workers: int | None = None, progress: bool | None = None
) -> Path:
    """Compile every kernel now, so that no later call on built-in sets and operators has to.

    It takes some minutes of processor time, and skips what the cache already has.

    Parameters
    ----------
    cpu
        A level of the instruction set, such as "x86-64-v3". The kernels then serve every
        processor of that level or above. By default it is the highest that this one has.
    workers
        How many processes compile; by default one for each core.
    progress
        Whether to show a progress bar; by default only in a terminal or a notebook.

    Returns
    -------
    folder
        The cache: `$TLAMBDA_CACHE_DIR` if that is set. It can be moved, and works read-only.
    """
    level = levels.target() if cpu is None else levels.named(cpu)
    count = _machine.worker_count(workers)
    is_shown = waiting.is_watched() if progress is None else _checks.flag("progress", progress)
    if numba.config.DISABLE_JIT:
        raise ValueError("nothing can be compiled while NUMBA_DISABLE_JIT is set")
    if (folder := _store.folder()) is None:
        raise OSError("there is no folder for the kernels; set TLAMBDA_CACHE_DIR")
    # Where Numba compiles in its ordinary way, the code is for this model of processor.
    accepted = (level,) if cpu else (level, levels.native())
    if missing := [line for line in signatures.listed() if not _is_cached(line, accepted)]:
        _require_writable(folder)
        room = max(1, _machine.memory_limit() / _MEMORY_OF_A_WORKER)
        count = int(min(count, len(missing), room))
        with (
            progress_bar(is_shown, len(missing), unit="kernel") as advance,
            contextlib.closing(_compiled(missing, level, count)) as finished,
        ):
            for line in finished:
                _require_cached(line, accepted, folder)
                advance(1)
    return Path(folder)


def entry_of(line: str, level: levels.Level) -> str:
    kernel, arguments = signatures.parse(line)
    return cache.entry_name(kernel.py_func, arguments, level)


def _is_cached(line: str, accepted: tuple[levels.Level, ...]) -> bool:
    for name in (entry_of(line, level) for level in accepted):
        if _store.read_from(_store.folder(), name):
            return True
        if shipped := _store.read_from(_store.SHIPPED, name):
            _store.write(name, shipped)  # so that the folder is whole wherever it goes
            return True
    return False


def _require_writable(folder: str) -> None:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"cannot write kernels to {folder}: {error.strerror}; set TLAMBDA_CACHE_DIR to "
            "another folder"
        ) from None


def _require_cached(line: str, accepted: tuple[levels.Level, ...], folder: str) -> None:
    if not _is_cached(line, accepted):
        raise OSError(
            f"a kernel for {accepted[0].name} did not reach {folder}: either the disk is full, "
            f"or Numba {numba.__version__} cannot keep code for that level"
        )


def _compiled(lines: list[str], level: levels.Level, count: int) -> Generator[str, None, None]:
    """Yield each line once its kernel is compiled."""
    # Those with the most arguments take longest, and would leave cores idle at the end.
    ordered = sorted(lines, key=len, reverse=True)
    with ThreadPoolExecutor(count) as pool, contextlib.ExitStack() as workers:
        idle = [workers.enter_context(_worker(level)) for _ in range(count)]
        for line, worker in as_finished(
            lambda line: pool.submit(_ask, idle.pop(), line), ordered, lambda: count
        ):
            idle.append(worker)
            yield line


@contextlib.contextmanager
def _worker(level: levels.Level) -> Iterator[subprocess.Popen[str]]:
    """Not from `multiprocessing`, whose processes would run the caller's script again."""
    with subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as m; m._serve({level.name!r})"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as worker:
        try:
            yield worker
        finally:
            worker.kill()


def _ask(worker: Any, line: str) -> Any:
    """Returns the worker when it has repeated the line, and so is done with it."""
    with contextlib.suppress(BrokenPipeError):
        os.write(worker.stdin.fileno(), f"{line}\n".encode())
    said = []
    for answer in worker.stdout:
        if answer.strip() == line:
            return worker
        said.append(answer)
    name = signatures.parse(line)[0].__name__
    raise ChildProcessError(
        f"the process that compiled {name} ended with code {worker.wait()}\n{''.join(said)}".strip()
    )


def _serve(level: str) -> None:
    levels.build_only(levels.named(level))
    for line in sys.stdin:
        kernel, arguments = signatures.parse(line)
        kernel.compile(arguments)
        print(line, end="", flush=True)
