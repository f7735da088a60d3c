"""The package's errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


class UnsupportedModelError(ValueError):
    """The model is not one that can be fitted.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Gamma("lam", 1, 1)
    ...     dm.fit()
    Traceback (most recent call last):
    pymc_dm.UnsupportedModelError: The model has no observed variable...
    """


class TiedRowsError(UnsupportedModelError):
    """The model is no mixture of complete, independent rows. It may be one of units."""


class InvalidDataError(ValueError):
    """The data or their frequencies cannot be used.

    Examples
    --------
    >>> dm.fit(model=model, data=[1, 2.5, 3])
    Traceback (most recent call last):
    pymc_dm.InvalidDataError: The data for 'y' must be whole numbers...
    """


class NoObservationsError(InvalidDataError):
    """There is nothing to fit, which is no fault in one partition of many."""


class ConvergenceWarning(UserWarning):
    """The fit stopped short of a minimum, and its result is the best point found.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.ConvergenceWarning)
    """


class IdentifiabilityWarning(UserWarning):
    """The data do not determine some quantities, whose standard errors are NaN.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.IdentifiabilityWarning)
    """


class DataWarning(UserWarning):
    """Some values were dropped or ignored, or the table is too sparse to trust.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.DataWarning)
    """


class AmbiguityWarning(UserWarning):
    """A fit that ignores other rows does nearly as well, or the ignored rows look like a class.

    Examples
    --------
    >>> warnings.simplefilter("error", dm.AmbiguityWarning)
    """


class MisfitWarning(UserWarning):
    """The ignored rows adjoin the kept ones, so the family is probably wrong.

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
