"""Dependencies that are imported only when somebody asks for what they do."""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: install the '{extra}' extra, "
            f"tlambda[{extra}] (in a clone: pip install '.[{extra}]')"
        ) from error


@contextlib.contextmanager
def progress_bar(
    show: bool, total: int, unit: str, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, or does nothing."""
    if not show:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, initial=done, unit=unit) as bar:
        yield bar.update
