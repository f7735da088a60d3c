"""The package's errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


class UnsupportedModelError(ValueError):
    """The package cannot fit this model, or cannot make this call for it.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Gamma("lam", 1, 1)
    ...     dm.fit()
    Traceback (most recent call last):
    pymc_dm.UnsupportedModelError: The model has no observed variable...
    """


class TiedRowsError(UnsupportedModelError):
    """The rows are not complete and independent. A fit of subjects or a chain may still work."""


class InvalidDataError(ValueError):
    """The data, or their frequencies, weights or clusters, cannot be used.

    Examples
    --------
    >>> dm.fit(model=model, data=[1, 2.5, 3])
    Traceback (most recent call last):
    pymc_dm.InvalidDataError: The data for 'y' must be whole numbers...
    """


class NoObservationsError(InvalidDataError):
    """There are no observations. This is caught where only one Dask partition is empty."""


class ConvergenceWarning(UserWarning):
    """The fit stopped short of a minimum, or an integral in it was not accurate enough.

    The result is the best point found.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.ConvergenceWarning)
    """


class IdentifiabilityWarning(UserWarning):
    """The data do not determine some quantities, or a component has narrowed onto a few values.

    The standard errors concerned are NaN, or mean nothing.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.IdentifiabilityWarning)
    """


class DataWarning(UserWarning):
    """Some values or columns could not be used, or counts are too sparse for their frequencies.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.DataWarning)
    """


class AmbiguityWarning(UserWarning):
    """The data leave open which rows are the outliers.

    Either a rival fit ignores other rows, or the ignored rows look like one more component.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.AmbiguityWarning)
    """


class MisfitWarning(UserWarning):
    """The poorly fitted rows look like a wrong family or a missing term, and not like errors.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.MisfitWarning)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if (held := _HELD.get()) is not None:
        held.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_dm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's calls of `warn`. `warnings.catch_warnings` would take all threads'."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
