"""Runs independent tasks here, or on the user's executor or Dask client."""

import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import Any, Protocol, TypeVar

import cloudpickle
from cachetools import LRUCache

from pymc_dm.data.blocks import merged

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_UNPACKED = LRUCache(maxsize=4)
_UNPACKING = threading.Lock()


class Executor(Protocol):
    """A `concurrent.futures.Executor`, a Dask client, or anything that submits as they do."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


def check_executor(executor: object) -> None:
    """Refuse what cannot run tasks, before any slow work."""
    is_usable = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not is_usable:
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), or a "
            f"Dask client; got {executor!r}."
        )


def run_each(
    job: Callable[[Item], Outcome],
    items: Sequence[Item],
    executor: Executor | None,
    if_lost: Callable[[Exception], Outcome] | None = None,
) -> "closing[Any]":
    """A context that iterates over each item's outcome, in order, and cancels what is left.

    `if_lost` gives the outcome of a task that the executor failed on; by default, that raises.
    Hold no compiled model meanwhile: a thread may need it.
    """

    def outcomes() -> Iterator[Outcome]:
        if executor is None or not items:
            yield from map(job, items)
            return
        submit, futures = _submitter(executor, _Parcel(job)), []
        try:
            futures += [_submitted(submit, item) for item in items]
            for future in futures:
                try:
                    outcome = future.result()
                except Exception as error:
                    if if_lost is None:
                        raise
                    outcome = if_lost(error)
                yield outcome
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()

    generator: Any = outcomes()
    return closing(generator)


class OnPieces:
    """Runs one job on each of some delayed values, on Dask's current scheduler, many times over."""

    def __init__(self, job: Callable[[Any], Any], pieces: Sequence[Any]) -> None:
        self._parcel, self._pieces = _Sealed(_Parcel(job)), pieces

    def __call__(self, request: Any, merge: Callable[[Any, Any], Any] | None = None) -> Any:
        """Each piece's ``job((request, place, piece))`` in a list, or merged on the workers."""
        import dask

        parcel, sealed = (dask.delayed(e, pure=False) for e in (self._parcel, _Sealed(request)))
        run = dask.delayed(_run_on_piece, name="pass", pure=False)
        tasks = [run(parcel, sealed, place, piece) for place, piece in enumerate(self._pieces)]
        if merge is None:
            return [each.open() for each in dask.compute(*tasks)]
        join = dask.delayed(partial(_merged_sealed, merge), name="merge", pure=False)
        return merged(tasks, lambda task: task, join).compute().open()


def _run_on_piece(parcel: "_Sealed", request: "_Sealed", place: int, piece: Any) -> "_Sealed":
    return _Sealed(_run(parcel.open(), (request.open(), place, piece)))


def _merged_sealed(merge: Callable[[Any, Any], Any], one: "_Sealed", other: "_Sealed") -> "_Sealed":
    return _Sealed(merge(one.open(), other.open()))


def _submitter(executor: Any, parcel: "_Parcel") -> Callable[[Any], Any]:
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(executor, distributed.Client):
        return partial(executor.submit, _run, parcel)
    # Sent once, and as a task: unlike scattered data, that outlives the worker which holds it.
    sent = executor.submit(_Sealed(parcel).open, key=f"pymc-dm-job-{parcel.token}", pure=False)
    return lambda item: executor.submit(_run_sealed, sent, _Sealed(item), pure=False)


def _submitted(submit: Callable[[Any], Any], item: Any) -> Any:
    """The item's future, which holds the error if it could not even be sent."""
    try:
        return submit(item)
    except Exception as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


class _Parcel:
    """A job that each worker unpacks once, and so compiles once. A scheduler never unpacks it."""

    def __init__(self, job: Callable[[Any], Any]) -> None:
        self.token = uuid.uuid4().hex
        self._job: Callable[[Any], Any] | None = job
        self._packed = b""

    def __getstate__(self) -> dict[str, Any]:
        # Plain pickle cannot take a pm.Model.
        self._packed = self._packed or cloudpickle.dumps(self._job)
        return {**vars(self), "_job": None}

    def open(self) -> Callable[[Any], Any]:
        if self._job is not None:
            return self._job
        with _UNPACKING:
            if self.token not in _UNPACKED:
                _UNPACKED[self.token] = cloudpickle.loads(self._packed)
            return _UNPACKED[self.token]


class _Sealed:
    """Keeps Dask from searching through lists and dicts for tasks, and from rebuilding them."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def open(self) -> Any:
        return self._content


def _run(parcel: _Parcel, item: Any) -> Any:
    return parcel.open()(item)


def _run_sealed(parcel: _Parcel, sealed: _Sealed) -> Any:
    return _run(parcel, sealed.open())
