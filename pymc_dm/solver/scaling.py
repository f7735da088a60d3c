"""Suits the coordinates to the data's location and scale, whatever the parametrisation."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_dm.arrays import EPS, LOG_ZERO, NEARLY_ZERO, Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.scales import Scales
from pymc_dm.optimise.curvature import Function


def scaled_to_data(
    objective: OnCells, base_point: Evaluation, movable: Array, centre: Array, spread: Array
) -> Evaluation:
    """A point at which each component roughly covers the middle of the data, with its scales."""
    points = objective.points
    distance = np.abs((points.reshape(len(points), -1) - centre) / spread).max(axis=1)
    is_central = distance <= max(4.0, float(np.quantile(distance, 0.3)))
    omega = (objective.mass * is_central)[:, None] * (base_point.log_joint > LOG_ZERO)
    omega /= np.maximum(omega.sum(axis=0), 1e-300)
    loss = partial(objective.weighted_loss, omega=omega)

    at = loss(base_point.x)
    if (np.abs(centre) > 10).any() or (np.abs(np.log10(spread)) > 1).any():
        at = _swept(loss, at, movable, _telling_values(centre, spread))
    unit = np.zeros(len(at.x))
    for index in np.flatnonzero(movable):
        for step in np.unique(4.0 ** np.round(np.log2(spread) / 2)):
            if _is_quadratic(loss, at, int(index), step):
                unit[index] = step
                break
    for column, step in enumerate(spread):
        unit[_locations(objective, at, movable & (unit == 0), column, step)] = step
    is_linear = unit > 0
    scales = at.scales._replace(
        origin=at.x * is_linear, unit=np.where(is_linear, unit, 1.0), is_linear=is_linear
    )
    return replace(at, scales=_measured_scales(loss, replace(at, scales=scales)))


def around(
    objective: Objective, x: Array, subsample: Objective | None = None
) -> tuple[Objective, Evaluation]:
    """D at `x`, with each coordinate in the data's units scaled to its own component.

    The scales are measured on `subsample`, if that is given as cheaper.
    """
    at = objective.divergence(x)
    if not at.scales.is_linear.any() or not at.value < np.inf:
        return objective, at
    gauge = subsample or objective
    scales = _measured_scales(gauge.divergence, at if subsample is None else gauge.divergence(x))
    return objective.rescaled(scales), replace(at, scales=scales)


def _telling_values(centre: Array, spread: Array) -> Array:
    """What a location, or the log of a scale, a rate or a shape, would be for such data."""
    size, width = np.log(np.abs(centre) + spread), np.log(spread)
    logs = np.concatenate([size, width, 2 * width, size - width, 2 * (size - width)])
    return np.concatenate([centre, spread, np.unique(np.round([logs, -logs])) + NEARLY_ZERO])


def _swept(loss: Function, at: Evaluation, movable: Array, values: Array) -> Evaluation:
    """Give each coordinate in turn the best of some values, if that is a clear gain."""
    for _ in range(4):
        before = at
        for index in np.flatnonzero(movable):
            trials = np.where(np.arange(len(at.x)) == index, values[:, None], at.x)
            best = min(map(loss, trials), key=lambda each: each.value)
            at = best if best.value < at.value - 0.2 else at
        if at is before:
            break
    return at


def _is_quadratic(loss: Function, at: Evaluation, index: int, step: float) -> bool:
    """Whether the loss is a parabola in one coordinate, as it is in a normal's mean."""
    move = step * (np.arange(len(at.x)) == index)
    behind, ahead = loss(at.x - move), loss(at.x + move)
    rise, fall = (
        ahead.gradient[index] - at.gradient[index],
        at.gradient[index] - behind.gradient[index],
    )
    is_valid = max(behind.value, ahead.value) < np.inf
    return bool(is_valid and rise * step > 1e-3 and abs(rise - fall) < 1e-4 * rise)


def _locations(
    objective: OnCells, at: Evaluation, candidates: Array, column: int, step: float
) -> Array:
    """A mask of the coordinates that do what shifting one column of the data does."""
    points = objective.points.copy()
    points.reshape(len(points), -1)[:, column] -= step
    shifted = objective.at_points(points).model_at(at.x).log_joint
    found = np.zeros(len(at.x), dtype=bool)
    for index in np.flatnonzero(candidates):
        moved = objective.model_at(at.x + step * (np.arange(len(at.x)) == index)).log_joint
        changed = (
            (np.abs(moved - at.log_joint) > 1e-3)
            & (at.omega > 0)
            & (np.minimum(moved, shifted) > -1e8)
        )
        # A truncated component's normaliser changes too, by the same amount at every value.
        gaps = [(moved - shifted)[rows, k] for k, rows in enumerate(changed.T) if rows.sum() > 2]
        found[index] = bool(gaps) and all(np.ptp(gap) < 1e-5 for gap in gaps)
    return found


def _measured_scales(function: Function, at: Evaluation) -> Scales:
    """Units for the linear coordinates: the moves that change a log-probability by about one."""
    unit, is_linear = at.scales.unit.copy(), at.scales.is_linear
    for index in np.flatnonzero(is_linear):
        guess = unit[index]
        for _ in range(4):
            step = max(1e-2 * guess, 1e2 * EPS * abs(at.x[index]))
            change = _change(function, at, int(index), step)
            if not 0 < change < 1e100:
                break
            # A location far beyond a truncation has no effect one way. Were it given a huge unit,
            # it would leap to where the log-probability is all rounding error.
            if step > unit[index] and change < 0.3 < _change(function, at, int(index), -step) / 10:
                break
            guess = step / min(change, change**0.5)
            if 1e-6 < change < 0.3:
                unit[index] = guess
                break
    return at.scales._replace(origin=np.where(is_linear, at.x, at.scales.origin), unit=unit)


def _change(function: Function, at: Evaluation, index: int, step: float) -> float:
    moved = function(at.after(step * (np.arange(len(at.x)) == index)))
    return at.density_change(moved) if moved.value < np.inf else 1e4


def find_base_point(objective: Objective, initial: Array, used: Array) -> Evaluation | None:
    """A valid point from which to fit the partitions, or None if none is found.

    The model's own initial point comes late, as a vague prior can put it anywhere. Coordinates
    outside the mask `used` keep their initial values, which the label rule's priors rest on.
    """
    flat = [np.full(len(initial), level) for level in (NEARLY_ZERO, 0.5)]
    noise = np.random.default_rng(0).uniform(-1, 1, (4, len(initial)))
    best, most = None, -1
    for x in (*flat, initial, *(initial + noise), *np.abs(noise)):
        at = objective.model_at(np.where(used, x, initial))
        possible = int((at.log_joint > LOG_ZERO).sum())
        if at.value < np.inf and possible > most:
            best, most = at, possible
            if possible == at.log_joint.size:
                break
    return best
