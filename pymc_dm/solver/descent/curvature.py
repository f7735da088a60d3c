"""Second derivatives: exact where an evaluation has them, and else differences of the gradient."""

import math
from collections.abc import Callable

import numpy as np

from pymc_dm.arrays import EPS, Array
from pymc_dm.objective.base import Evaluation

Function = Callable[[Array], Evaluation]

# The share of an exact curvature that may be rounding error once it is turned to the axes.
_LARGEST_ERROR = 1e-7


def hessian(
    function: Function, at: Evaluation, *, central: bool = False, scores: Array | None = None
) -> Array:
    """The Hessian along the axes of the scales, with each difference sized to its own curvature.

    The same differences fill in any (cell, axis) `scores`: the gradient of log f.
    """
    if scores is None and (exact := exact_hessian(at)) is not None:
        return exact
    if at.scales.axes is not None:
        function, at = along_axes(function, at)
    columns = np.zeros((len(at.x), len(at.x)))
    steps = np.empty(len(at.x))
    for index in range(len(at.x)):
        if at.scales.kink_width[index]:
            columns[:, index], steps[index] = _column_across_kinks(function, at, index)
        if scores is not None or not at.scales.kink_width[index]:
            column, step, (ahead, behind) = _column(function, at, index, central)
            if not at.scales.kink_width[index]:
                columns[:, index], steps[index] = column, step
            if scores is not None and ahead is not behind:
                is_sound = ~(ahead.is_impossible | behind.is_impossible)
                change = np.where(is_sound, ahead.log_fitted - behind.log_fitted, 0)
                scores[:, index] = change / (ahead.x[index] - behind.x[index])
    # Each entry is measured twice. The longer difference has less rounding error.
    trust = steps[None, :] / (steps[None, :] + steps[:, None])
    weighted = columns * trust
    return weighted + weighted.T


def exact_hessian(at: Evaluation) -> Array | None:
    """The Hessian along the axes from derivatives by row, if that keeps its digits."""
    if (compute := at.exact_hessian) is None or not np.isfinite(found := compute()).all():
        return None
    if (axes := at.scales.axes) is None:
        return found
    turned = axes.T @ found @ axes
    error = EPS * (np.sqrt(np.abs(found.diagonal())) @ np.abs(axes)) ** 2
    return turned if (error <= _LARGEST_ERROR * np.abs(turned.diagonal())).all() else None


def along_axes(function: Function, at: Evaluation) -> tuple[Function, Evaluation]:
    """The function of a position on the axes, and its value where `at` is."""
    scales, here = at.scales, at.scales.step(at.x)
    plain = scales._replace(origin=scales.step(scales.origin), axes=None)

    def turned(position: Array) -> Evaluation:
        moved = function(at.after(position - here))
        return moved._replace(x=position, gradient=scales.slope(moved.gradient), scales=plain)

    return turned, at._replace(x=here, gradient=at.slope, scales=plain)


def _column(
    function: Function, at: Evaluation, index: int, central: bool
) -> tuple[Array, float, tuple[Evaluation, Evaluation]]:
    fraction = 1e-4 if central else 1e-5
    origin, unit = at.scales.origin[index], at.scales.unit[index]
    shortest = 1e3 * EPS * abs(at.x[index])
    longest = max(1e-2 * max(abs(at.x[index] - origin), unit), shortest)
    column, step = np.zeros(len(at.x)), max(3 * fraction * unit, shortest)
    for _ in range(8):
        ahead = _moved(function, at, index, step)
        behind = _moved(function, at, index, -step) if central or ahead is at else at
        if ahead is behind:
            step /= 64
            continue
        column = (ahead.gradient - behind.gradient) / (ahead.x[index] - behind.x[index])
        # A step can clear a narrow component altogether, and land where all is flat.
        if (change := density_change(at, ahead)) > 0.03:
            longest = max(step * max(1e-3 / change, 1e-4), shortest)
        ideal = min(max(fraction / (abs(column[index]) ** 0.5 + 1e-150), shortest), longest)
        if ideal / 10 <= step <= ideal * 30:
            break
        step = ideal
    return column, step, (ahead, behind)


def _column_across_kinks(function: Function, at: Evaluation, index: int) -> tuple[Array, float]:
    kink_width, longest = at.scales.kink_width[index], at.natural_step[index]
    step = ideal = kink_width * at.scales.unit[index]
    for _ in range(8):
        step, ahead = ideal, _moved(function, at, index, ideal)
        change = density_change(at, ahead)
        ideal = step / 4 if ahead is at else min(step * kink_width / (change + 1e-300), longest)
        if 0.8 < ideal / step < 1.25:
            break
    if (behind := _moved(function, at, index, -step)) is ahead:
        return np.zeros(len(at.x)), step
    return (ahead.gradient - behind.gradient) / (ahead.x[index] - behind.x[index]), step


def density_change(at: Evaluation, moved: Evaluation) -> float:
    """The mean change in the log-probabilities that changed, by their weights in the fit."""
    change = np.abs(moved.log_joint - at.log_joint).ravel()
    weight = np.abs(at.omega).ravel()
    return float(weight.dot(change) / (weight.dot(np.sign(change)) + 1e-300))


def _moved(function: Function, at: Evaluation, index: int, step: float) -> Evaluation:
    """The function a step away, or `at` itself if that is invalid or no step at all."""
    x = at.x.copy()
    x[index] += step
    moved = function(x)
    return moved if moved.value < np.inf and x[index] != at.x[index] else at


def is_finite(few: Array) -> bool:
    """For a handful of numbers, this takes a third of NumPy's time."""
    if few.size > 50:
        return bool(np.isfinite(few).all())
    return all(map(math.isfinite, few.ravel().tolist()))


def spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and eigenvectors in units that give the matrix a unit diagonal, and the units."""
    matrix = matrix if is_finite(matrix) else np.nan_to_num(matrix)
    size = np.abs(matrix)
    # At a saddle a coordinate can be flat by itself and still be coupled to another.
    coupling = size * (size / np.maximum(np.maximum(size.diagonal(), size), 1e-300))
    strength = coupling.max(axis=1)
    unit = np.sqrt(np.maximum(strength, 1e-300))
    # An unused parameter's zero row would otherwise mix with the other flat directions.
    scaled = matrix / unit / unit[:, None] + np.diag(strength == 0)
    values, vectors = np.linalg.eigh(scaled)
    return values, vectors, unit


def made_positive(matrix: Array) -> Array:
    """The matrix with its curvatures made positive, so that Newton's step goes downhill."""
    values, vectors, unit = spectrum(matrix)
    vectors = vectors * unit[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T
