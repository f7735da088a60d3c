"""Runs independent tasks here, or on the user's executor."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, Protocol, TypeVar

import cloudpickle

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_RECEIVED = 4
_RECEIVED: OrderedDict[str, "_Parcel"] = OrderedDict()
_RECEIVING = threading.Lock()


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or anything that submits tasks as one does."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


def check_executor(executor: object) -> None:
    """Refuse what cannot run tasks, before any slow work."""
    is_usable = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not is_usable:
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(); "
            f"got {executor!r}."
        )


def run_each(
    job: Callable[[Item], Outcome], items: Sequence[Item], executor: Executor | None
) -> "closing[Any]":
    """A context that iterates over each item's outcome, in order, and cancels what is left.

    Hold no engine meanwhile: a thread may need it.
    """

    def outcomes() -> Iterator[Outcome]:
        if executor is None:
            yield from map(job, items)
            return
        parcel = _Parcel(job, uuid.uuid4().hex)
        futures = [executor.submit(_run, parcel, item) for item in items]
        try:
            yield from (future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()

    generator: Any = outcomes()
    return closing(generator)


class _Parcel:
    """A job that each worker unpacks once, and so compiles once."""

    def __init__(self, job: Callable[[Any], Any], token: str) -> None:
        self.job, self._token = job, token
        self._packed: bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle cannot take a pm.Model.
        self._packed = self._packed or cloudpickle.dumps(self.job)
        return _received, (self._token, self._packed)


def _received(token: str, packed: bytes) -> _Parcel:
    with _RECEIVING:
        if token not in _RECEIVED:
            _RECEIVED[token] = _Parcel(cloudpickle.loads(packed), token)
            if len(_RECEIVED) > _MOST_RECEIVED:
                _RECEIVED.popitem(last=False)
        return _RECEIVED[token]


def _run(parcel: _Parcel, item: Any) -> Any:
    return parcel.job(item)
