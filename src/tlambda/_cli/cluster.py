"""`--scheduler`: a Dask client whose failures take one line."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from tlambda._optional import require

_SECONDS_TO_CONNECT = 15


@contextlib.contextmanager
def _without_logs() -> Iterator[None]:
    """Dask's threads log a traceback for each step of losing a connection."""
    earlier = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(earlier)


def warn_if_idle(address: str | None) -> None:
    if address:
        warnings.warn("--scheduler is not used, as there is only one problem", stacklevel=1)


@contextlib.contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    """The executor for a batch; None without an address."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask", "--scheduler")
    with _without_logs():
        try:
            client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            kind = OSError if isinstance(error, OSError) else ValueError
            raise kind(f"--scheduler {address}: {error}") from error
        failures = (distributed.KilledWorker, distributed.CancelledError, RuntimeError)
        try:
            yield client
        except (ConnectionError, *failures) as error:
            cause = str(error).partition("\n")[0] or type(error).__name__
            failure = OSError(f"--scheduler {address}: {cause}")
            for note in getattr(error, "__notes__", ()):
                failure.add_note(note)
            raise failure from error
        finally:
            with contextlib.suppress(OSError, distributed.CancelledError):
                client.close(timeout=2)
