"""The lock under which every PyTensor graph is built, rewritten or compiled.

PyTensor changes its process-wide configuration for a moment as it does these, and then puts back
what it found. A second thread could read that it has no compiler, or put that back for good.
"""

import threading
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")

# Take it after a compiled model's own lock, never before.
GRAPH_LOCK = threading.RLock()


def builds_graphs(function: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    """Make a function hold the lock."""

    @wraps(function)
    def locked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Built:
        with GRAPH_LOCK:
            return function(*arguments, **keywords)

    return locked


class graph_property(cached_property[Built]):
    """A cached property that builds graphs."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        # First, or it could deadlock with the lock that cached_property holds on Python 3.11.
        with GRAPH_LOCK:
            return super().__get__(instance, owner)
