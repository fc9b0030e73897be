"""The one way to the private parts of Numba, each of which a new release may rename."""

import importlib
from typing import Any


def find(module: str, name: str, *attributes: str) -> Any:
    """`name` in this module of Numba, or None unless it is there with all these attributes."""
    try:
        found = getattr(importlib.import_module(f"numba.{module}"), name)
    except (ImportError, AttributeError):
        return None
    return found if has(found, *attributes) else None


def has(owner: Any, *attributes: str) -> bool:
    return all(hasattr(owner, name) for name in attributes)
