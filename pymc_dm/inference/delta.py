"""Carries the estimate and its covariance to the model's own variables."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_dm.arrays import Array
from pymc_dm.inference.godambe import Godambe

# Maps rows of parameter vectors to each quantity's values, one leading entry a row.
Evaluate = Callable[[Array], dict[str, Array]]

# No one could take a prediction that rests on such a coefficient for a real one.
_ABSURD = 1e30


class Reported(NamedTuple):
    """One variable, on its own scale."""

    estimate: Array
    standard_error: Array
    draws: Array
    # (..., direction): a square root of its covariance, in directions that all variables share.
    error_factor: Array
    # The ends of the range of values that it can take.
    lower_bound: Array
    upper_bound: Array


def report(
    evaluate: Evaluate,
    x: Array,
    godambe: Godambe,
    unused: Array,
    draws: int,
    rng: np.random.Generator,
    *,
    holds_flat: bool = False,
    kept_finite: Collection[str] = (),
) -> dict[str, Reported]:
    """Each variable's estimate, delta-method standard error, normal draws and range.

    What is not identified has NaN draws, or with `holds_flat` stays where it is. So does a variable
    in `kept_finite`, unless it has no estimate: its draws are then absurdly large.
    """
    moves, steps = _steps(x, godambe)
    batches = {
        "estimate": x[None],
        "ahead": x + moves,
        "behind": x - moves,
        "unused": _elsewhere(x, unused),
        "undetermined": _elsewhere(x, godambe.undetermined_coordinates),
        "far": _far_points(len(x)) / 2,
        "further": _far_points(len(x)),
        "draws": x + rng.standard_normal((draws, godambe.root.shape[1])) @ godambe.root.T,
    }
    root = godambe.root if godambe.axes is None else _inverse(godambe.axes) @ godambe.root
    ends = np.cumsum([len(batch) for batch in batches.values()])[:-1]
    reported = {}
    for name, values in evaluate(np.concatenate(list(batches.values()))).items():
        by_batch = dict(zip(batches, np.split(values, ends), strict=True))
        one = _report_one(by_batch, steps, root, godambe, holds_flat or name in kept_finite)
        if name in kept_finite and not holds_flat:
            absurd = _ABSURD * rng.standard_normal(one.draws.shape)
            one = one._replace(draws=np.where(np.isnan(one.estimate), absurd, one.draws))
        reported[name] = one
    return reported


def linearised(evaluate: Evaluate, x: Array, godambe: Godambe) -> dict[str, tuple[Array, Array]]:
    """Each variable's value at `x`, and its gradient along a last axis."""
    moves, _ = _steps(x, godambe)
    values, back = evaluate(np.vstack([x, x + moves, x - moves])), _inverse(2 * moves.T)
    return {
        name: (each[0], np.moveaxis(np.subtract(*np.split(each[1:], 2)), 0, -1) @ back)
        for name, each in values.items()
    }


def value_range(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The bounds of any function of one parameter vector, as `report` finds a variable's."""
    far, further = (np.array([function(e) for e in _far_points(len(x)) / d]) for d in (2, 1))
    return _range(far, further, function(x))


def _steps(x: Array, godambe: Godambe) -> tuple[Array, Array]:
    """(axis, coordinate) moves for differences that floating point can take, and their lengths."""
    axes = godambe.steps / godambe.unit
    steps = np.asarray((x + np.maximum(1e-4 * godambe.unit, 1e-12 * np.abs(x))) - x)
    return (axes * steps).T, steps


def _inverse(triangular: Array) -> Array:
    return np.asarray(solve_triangular(triangular, np.eye(len(triangular)), check_finite=False))


def _report_one(
    values: dict[str, Array], steps: Array, root: Array, godambe: Godambe, holds_flat: bool
) -> Reported:
    (estimate,) = values["estimate"]
    gradients = np.moveaxis(values["ahead"] - values["behind"], 0, -1) / (2 * steps)
    factor = gradients @ root
    error = np.linalg.norm(factor, axis=-1)

    def moves_with(batch: str) -> Array:
        return ~np.isclose(values[batch], estimate, rtol=1e-9, atol=0).all(axis=0)

    # A weight of 1 - 1e-16 has no gradient left to judge it by.
    pinned = (error <= 1e-9 * np.abs(estimate)) & moves_with("undetermined")
    arbitrary = moves_with("unused") & np.isfinite(estimate)
    missing = godambe.is_undetermined(gradients) | pinned | arbitrary
    return Reported(
        np.where(arbitrary, np.nan, estimate),
        np.where(missing, np.nan, error),
        np.where(missing & (not holds_flat), np.nan, values["draws"]),
        np.where(missing[..., None], np.nan, factor),
        *_range(values["far"], values["further"], estimate),
    )


def _elsewhere(x: Array, coordinates: Array) -> Array:
    """Points that differ from `x` in the masked coordinates alone."""
    return np.where(coordinates, np.random.default_rng(0).uniform(-1, 1, (2, len(x))), x)


def _far_points(size: int) -> Array:
    """Points far out along each axis, and in many other directions."""
    directions = np.vstack(
        [np.eye(size), np.ones(size), np.random.default_rng(0).uniform(-1, 1, (16, size))]
    )
    return 120 * np.vstack([directions, -directions])


def _range(far: Array, further: Array, estimate: Array) -> tuple[Array, Array]:
    """A quantity's bounds: the values where it levels off as the parameters grow without limit."""
    bounds = []
    for extreme, limit in ((np.fmin, -np.inf), (np.fmax, np.inf)):
        near, end = (extreme(extreme.reduce(each), estimate) for each in (far, further))
        end = np.where(np.abs(end) < 1e-20, 0.0, end)
        levels_off = np.isclose(near, end, rtol=1e-9, atol=1e-12) & (end != estimate)
        bounds.append((np.where(levels_off, end, limit), end))
    (lower, least), (upper, _) = bounds
    return np.where(np.isinf(lower) & (least >= 0), 0.0, lower), upper
