"""Keeps the list of kernels that `precompile` builds complete.

As a pytest plugin, it fails a test in which the package calls a kernel with types that are not in
the list. As a script, it writes the list from what public_calls.py and the tests reach:

    python tests/kernel_list.py                      # anew, from all of them
    python tests/kernel_list.py tests/test_sets.py   # keep the list, and add what these reach
"""

import inspect
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tlambda._compiling import cache, signatures
from tlambda._compiling.waiting import wait

TESTS = Path(__file__).parent
RECORD = "TLAMBDA_RECORD_KERNELS"  # a folder, in which each process lists what it has called
_BETWEEN = ("numba.", cache.__name__, __name__)

unlisted = []


def _calling_modules():
    frame = inspect.currentframe()
    while frame := frame.f_back:
        yield frame.f_globals.get("__name__", "")


def _note(function, arguments, listed):
    caller = next((name for name in _calling_modules() if not name.startswith(_BETWEEN)), "")
    if not caller.startswith(("tlambda.", "public_calls")):
        return  # A test may give a kernel what it likes.
    is_nested = wait.is_compiling  # and so is built along with its caller
    try:
        line = signatures.spell(function, cache.compiled_for(function, arguments))
    except TypeError:
        unlisted.extend([] if is_nested else [f"{function.__name__}{arguments}"])
        return
    if folder := os.environ.get(RECORD):
        with open(Path(folder, str(os.getpid())), "a", encoding="utf-8") as record:
            print(line, file=record)
    elif line not in listed and not is_nested:
        unlisted.append(line)


def pytest_configure():
    load, listed = cache._KernelCache.load_overload, set(signatures.listed())

    def noting(self, arguments, context):
        if self._function.__module__.startswith("tlambda."):
            _note(self._function, arguments, listed)
        return load(self, arguments, context)

    cache._KernelCache.load_overload = noting


@pytest.fixture(autouse=True)
def calls_only_listed_kernels():
    yield
    missing, unlisted[:] = "\n".join(unlisted), []
    assert not missing, (
        "precompile() would not build these. Give the kernel types that it has, or run "
        f"`make signatures TESTS=...`:\n{missing}"
    )


def still_fits(line):
    def fits(kind):
        members = list(kind) if hasattr(kind, "types") else []
        return len(getattr(kind, "fields", members)) == len(members) and all(map(fits, members))

    try:
        kernel, arguments = signatures.parse(line)
    except (AttributeError, ImportError):
        return False
    tuples = [kind for kind in arguments if hasattr(kind, "types")]
    return len(arguments) == kernel.py_func.__code__.co_argcount and all(map(fits, tuples))


def main(chosen):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pytest", "-q", "-p", "kernel_list"]
        tests = chosen or [TESTS, TESTS / "public_calls.py", "--numprocesses=auto"]
        code = subprocess.call([*command, *tests], env=os.environ | {RECORD: folder})
        lines = {line for path in Path(folder).iterdir() for line in path.read_text().splitlines()}
    if chosen or code:  # A failed test may have stopped short of some.
        lines.update(filter(still_fits, signatures.listed()))
    signatures.LIST.write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")
    print(f"{len(lines)} kernels are listed in {signatures.LIST}")
    return code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
