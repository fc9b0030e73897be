"""Sending chunks to other processes or machines, and what they share only once to each."""

import itertools
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tlambda._parallel import as_finished

_REMEMBERED = 2
_received: dict[str, Callable[..., Any]] = {}  # in a worker: the latest shared functions
_receiving = threading.Lock()


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def capacity(executor: Any) -> int | None:
    """How many tasks `executor` runs at once, if it tells."""
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a Dask Client or a concurrent.futures executor, not {executor!r}"
        )
    if _is_dask(executor):
        return sum(executor.nthreads().values()) or None
    return getattr(executor, "_max_workers", None)


def on_executor(
    executor: Any,
    shared: Callable[..., Any],
    arguments: Callable[[Any], tuple[Any, ...]],
    tasks: Iterable[Any],
    workers: int,
) -> Iterator[tuple[Any, Any]]:
    """Yield each task with ``shared(*arguments(task))``, keeping two tasks a worker in flight."""
    limit = 2 * workers
    if isinstance(executor, ThreadPoolExecutor):
        return as_finished(lambda task: executor.submit(shared, *arguments(task)), tasks, limit)
    token, payload = uuid.uuid4().hex, _pickled(shared)
    if _is_dask(executor):
        return _on_dask(executor, token, payload, arguments, tasks, limit)

    # These executors do not say which worker takes a task. So the first tasks carry the payload,
    # and a worker that still lacks it hands its task back to be sent again with it.
    submitted = itertools.count()

    def send(task: Any, with_payload: bool) -> Any:
        return executor.submit(_call, token, payload if with_payload else None, *arguments(task))

    return as_finished(
        lambda task: send(task, next(submitted) < workers),
        tasks,
        limit,
        resubmit=lambda task: send(task, True),
    )


def _pickled(shared: object) -> bytes:
    # cloudpickle, which Dask brings, also handles linear operators made of lambdas.
    try:
        return sys.modules.get("cloudpickle", pickle).dumps(shared)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(f"op cannot be pickled for the executor's workers: {error}") from error


def _on_dask(
    client: Any,
    token: str,
    payload: bytes,
    arguments: Callable[[Any], tuple[Any, ...]],
    tasks: Iterable[Any],
    limit: int,
) -> Iterator[tuple[Any, Any]]:
    from distributed import as_completed

    def submit(*call: Any) -> Any:
        # Inputs go through the scheduler on purpose: scattered ones would die with a worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(*call, pure=False)

    # Not distributed.wait below, which insists on a default client.
    held = submit(bytes, payload)
    yield from as_finished(
        lambda task: submit(_call_packed, token, held, _pickled(arguments(task))),
        tasks,
        limit,
        wait=lambda futures: [next(as_completed(futures, loop=client.loop))],
    )


def _call_packed(token: str, payload: bytes, arguments: bytes) -> Any:
    """As `_call`; packed arguments keep Dask from searching them for tasks."""
    return _call(token, payload, *pickle.loads(arguments))


def _call(token: str, payload: bytes | None, *arguments: Any) -> Any:
    with _receiving:
        if token not in _received and payload is not None:
            for old in list(_received)[: 1 - _REMEMBERED]:
                del _received[old]
            _received[token] = pickle.loads(payload)
        shared = _received.get(token)
    return None if shared is None else shared(*arguments)
