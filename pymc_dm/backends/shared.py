"""Lets one thread see other values in shared variables, which are not themselves changed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pymc_dm.arrays import Array
from pymc_dm.backends import pytensor_private

_REPLACED: ContextVar[Mapping[int, Array] | None] = ContextVar("replaced", default=None)


@contextmanager
def replaced(values: Mapping[Any, Array]) -> Iterator[None]:
    """Make each of the package's functions read these values, in exactly the variables' types."""
    # By storage, which a variable shares with its clones.
    own = {id(pytensor_private.storage_of(each)): value for each, value in values.items()}
    token = _REPLACED.set({**(_REPLACED.get() or {}), **own})
    try:
        yield
    finally:
        _REPLACED.reset(token)


class _Storage:
    def __init__(self, shared: Any) -> None:
        self._own = pytensor_private.storage_of(shared)

    def __getitem__(self, index: int) -> Any:
        values = _REPLACED.get()
        return values.get(id(self._own), self._own[index]) if values else self._own[index]


def storage_of(shared: Any) -> Any:
    """Stands in for PyTensor's list of length one that holds a shared variable's value."""
    return _Storage(shared)
