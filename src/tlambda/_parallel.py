"""Running tasks on threads, with a bounded number in flight."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Task = TypeVar("Task")


def wait_for_one(futures: list[Any]) -> Iterable[Any]:
    return wait(futures, return_when=FIRST_COMPLETED).done


def as_finished(
    submit: Callable[[Task], Any],
    tasks: Iterable[Task],
    limit: Callable[[], int],
    wait: Callable[[list[Any]], Iterable[Any]] = wait_for_one,
    resubmit: Callable[[Task], Any] | None = None,
) -> Iterator[tuple[Task, Any]]:
    """Yield each task with its result. A result of None is tried again through `resubmit`.

    `wait` takes the futures in flight, oldest first, and returns those to collect, if any.
    """
    waiting = iter(tasks)
    in_flight: dict[Any, Task] = {}
    try:
        while True:
            for task in itertools.islice(waiting, max(0, limit() - len(in_flight))):
                in_flight[submit(task)] = task
            if not in_flight:
                return
            for future in wait(list(in_flight)):
                task, result = in_flight.pop(future), future.result()
                if result is None and resubmit is not None:
                    in_flight[resubmit(task)] = task
                else:
                    yield task, result
    finally:
        for future in in_flight:
            future.cancel()


def on_threads(
    work: Callable[[Task, threading.Event], Any],
    tasks: Iterable[Task],
    workers: int,
    ordered: bool = False,
) -> Iterator[tuple[Task, Any]]:
    """Yield each task with ``work(task, abandoned)``; long work should watch that event.

    Results come as they finish, or if `ordered` in the order of the tasks.

    Plain threads over serial GIL-free kernels survive a fork and concurrent callers, which
    Numba's own parallel layers do not.
    """
    abandoned = threading.Event()
    if workers == 1:
        yield from ((task, work(task, abandoned)) for task in tasks)
        return
    with ThreadPoolExecutor(workers, thread_name_prefix="tlambda") as pool:
        try:
            yield from as_finished(
                lambda task: pool.submit(work, task, abandoned),
                tasks,
                lambda: (4 if ordered else 2) * workers,
                (lambda futures: futures[:1]) if ordered else wait_for_one,
            )
        finally:
            abandoned.set()
