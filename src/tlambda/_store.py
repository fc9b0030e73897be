"""The on-disk cache for compiled kernels and FFTW wisdom.

An entry is one file, replaced atomically and led by its own checksum. Whatever goes wrong with it
reads as a miss, so a broken cache costs time and nothing else.
"""

import contextlib
import hashlib
import os
import threading

# The entries that a wheel from `make wheel` carries.
SHIPPED = os.path.join(os.path.dirname(__file__), "_compiling", "shipped")


def folder() -> str | None:
    """Where entries live. Never a shared temporary folder: entries are executable code."""
    if chosen := os.environ.get("TLAMBDA_CACHE_DIR"):
        return chosen
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if parent := os.environ.get(variable):
            return os.path.join(parent, "tlambda")
    home = os.path.expanduser("~")
    return os.path.join(home, ".cache", "tlambda") if os.path.isdir(home) else None


def entry_name(label: str, key: object) -> str:
    return f"{label}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def read(name: str) -> bytes | None:
    return read_from(folder(), name) or read_from(SHIPPED, name)


def read_from(parent: str | None, name: str) -> bytes | None:
    if parent is None:
        return None
    try:
        with open(os.path.join(parent, name), "rb") as file:
            checksum, payload = file.read(32), file.read()
    except OSError:
        return None
    return payload if checksum == _checksum(name, payload) else None


def write(name: str, payload: bytes) -> None:
    if (parent := folder()) is None:
        return
    draft = os.path.join(parent, f"{name}.{os.getpid()}.{threading.get_ident()}.tmp")
    try:
        os.makedirs(parent, exist_ok=True)
        with open(draft, "wb") as file:
            file.write(_checksum(name, payload) + payload)
        os.replace(draft, os.path.join(parent, name))
    except OSError:
        with contextlib.suppress(OSError):
            os.unlink(draft)
