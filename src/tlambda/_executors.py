"""Sending chunks to other processes or machines, and what they share only once to each."""

import itertools
import math
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from tlambda import _checks
from tlambda._parallel import as_finished

_REMEMBERED = 2
_SECONDS_BETWEEN_COUNTS = 1.0
# A cluster may grow, and a chunk that is handed out cannot be split.
_FEWEST_PLANNED_FOR = 8
_LOST = "the connection to the Dask scheduler is lost"
_received: dict[str, Callable[..., Any]] = {}  # in a worker: the latest shared functions
_receiving = threading.Lock()


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def capacity(executor: Any) -> int | None:
    """For how many tasks at once to plan, if `executor` tells."""
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a Dask Client or a concurrent.futures executor, "
            f"not {_checks.described(executor)}"
        )
    if _is_dask(executor):
        return max(_FEWEST_PLANNED_FOR, _Cluster(executor).threads())
    return getattr(executor, "_max_workers", None)


def on_executor(
    executor: Any,
    shared: Callable[..., Any],
    arguments: Callable[[Any], tuple[Any, ...]],
    tasks: Iterable[Any],
    workers: int,
) -> Iterator[tuple[Any, Any]]:
    """Yield each task with ``shared(*arguments(task))``, keeping two tasks a worker in flight."""

    def limit() -> int:
        return 2 * workers

    if isinstance(executor, ThreadPoolExecutor):
        return as_finished(lambda task: executor.submit(shared, *arguments(task)), tasks, limit)
    token, payload = uuid.uuid4().hex, _pickled(shared)
    if _is_dask(executor):
        return _on_dask(executor, token, payload, arguments, tasks, workers)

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
        raise TypeError(
            f"an op or a set cannot be pickled for the executor's workers: {error}"
        ) from error


def _on_dask(
    client: Any,
    token: str,
    payload: bytes,
    arguments: Callable[[Any], tuple[Any, ...]],
    tasks: Iterable[Any],
    workers: int,
) -> Iterator[tuple[Any, Any]]:
    cluster = _Cluster(client)
    held = cluster.submit(bytes, payload)
    yield from as_finished(
        lambda task: _Delivery(
            cluster.submit(_call_packed, token, held, _pickled(arguments(task)))
        ),
        tasks,
        lambda: 2 * max(workers, cluster.threads()),
        cluster.wait,
    )


class _Delivery(Future[Any]):
    """Done once a Dask future's result is here. Until then it can still be lost with its worker."""

    def __init__(self, remote: Any) -> None:
        import asyncio

        super().__init__()
        self._remote = remote
        asyncio.run_coroutine_threadsafe(self._fetch(), remote.client.loop.asyncio_loop)

    async def _fetch(self) -> None:
        try:
            self.set_result(await self._remote.client.gather(self._remote, asynchronous=True))
        except BaseException as error:
            self.set_exception(error)

    def cancel(self) -> bool:
        """The task, and not the wait for it: Dask would log a traceback for each such wait."""
        if self._remote.client.status == "running":
            self._remote.cancel()
        return False


class _Cluster:
    """A Dask cluster, whose workers come and go and whose scheduler can be lost."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads, self._counted_at, self._said_waiting = 0, -math.inf, False

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(_LOST)

    def threads(self) -> int:
        self._require_scheduler()
        if time.monotonic() > self._counted_at + _SECONDS_BETWEEN_COUNTS:
            try:
                self._threads = sum(self._client.nthreads().values())
            except (OSError, AttributeError) as error:  # The client drops a lost scheduler.
                raise ConnectionError(_LOST) from error
            self._counted_at = time.monotonic()
        return self._threads

    def submit(self, *call: Any) -> Any:
        self._require_scheduler()
        # Inputs go through the scheduler on purpose: scattered ones would die with a worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, pure=False)

    def wait(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        """Those that are done; perhaps none, so that the caller can feed workers that joined."""
        if (is_idle := self.threads() == 0) and not self._said_waiting:
            warnings.warn("the Dask cluster has no workers; waiting for one to join", stacklevel=1)
        self._said_waiting = is_idle
        wait(futures, _SECONDS_BETWEEN_COUNTS, FIRST_COMPLETED)
        done = [future for future in futures if future.done()]
        self._require_scheduler()  # Its loss cancels them all, with errors that do not say why.
        return done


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
