"""Checks on the arguments of a fit, made before any slow work."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

Initvals = Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None
Seed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None

# More than these would take days, or all the memory there is.
MOST_DRAWS, MOST_REFITS = 10**8, 10**6


def one_of(name: str, value: object, valid: Collection[str]) -> str:
    """Check a named choice."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, valid))}; got {value!r}.")
    return value


def true_or_false(name: str, value: object) -> bool:
    """Check a switch."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} can be at most {most:,}; got {int(value):,}.")
    return int(value)


def finite_number(name: str, value: object) -> float:
    """Return a setting as a float, or say why it is not one."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


class FitOptions:
    """The settings of one call to `DMFit.fit`, checked."""

    def __init__(
        self,
        *,
        initvals: Initvals = None,
        starts: int | str = "auto",
        draws: int = 1000,
        log_likelihood: bool = False,
        tol: float = 1e-8,
        maxiter: int = 1000,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> None:
        self.initvals = _as_list(initvals)
        is_auto = isinstance(starts, str) and starts == "auto"
        self.starts = (
            None if is_auto else whole_number("starts, unless 'auto',", starts, 1, MOST_REFITS)
        )
        if self.starts is not None and len(self.initvals) > self.starts:
            raise ValueError(
                f"initvals holds {len(self.initvals)} starts, but starts={starts}. Raise starts."
            )
        self.draws = whole_number("draws", draws, 0, MOST_DRAWS)
        self.log_likelihood = true_or_false("log_likelihood", log_likelihood)
        if log_likelihood and not self.draws:
            raise ValueError("log_likelihood=True evaluates the draws, so draws cannot be 0.")
        self.tol = finite_number("tol", tol)
        if self.tol < 0:
            raise ValueError(f"tol cannot be negative; got {tol}.")
        self.maxiter = whole_number("maxiter", maxiter, 0)
        self.random_seed = _checked_seed(random_seed)
        self.progressbar = bool(progressbar)


def _as_list(initvals: Initvals) -> list[Mapping[Any, Any]]:
    listed: list[Any] = list(initvals) if isinstance(initvals, list | tuple) else [initvals]
    if not all(each is None or isinstance(each, Mapping) for each in listed):
        raise ValueError(
            f"initvals must be a dict of values, or a list of dicts; got {initvals!r}."
        )
    return [each for each in listed if each]


def _checked_seed(random_seed: Any) -> Any:
    try:
        np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_seed must be a non-negative integer or a NumPy Generator; got {random_seed!r}."
        ) from error
    return random_seed
