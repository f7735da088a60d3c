"""Second derivatives: exact where an evaluation has them, and else differences of the gradient."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pymc_dm.arrays import EPS, Array
from pymc_dm.objective.tangent import Tangent

At = TypeVar("At", bound=Tangent)
Function = Callable[[Array], At]

# The share of an exact curvature that may be rounding error once it is turned to the axes.
_LARGEST_ERROR = 1e-7


def hessian(
    function: Function[At],
    at: At,
    *,
    central: bool = False,
    longest: float = 1e-2,
    watcher: Callable[[int, At, At], None] | None = None,
) -> Array:
    """The Hessian along the axes of the scales, with each difference sized to its own curvature.

    No difference is over `longest` times its coordinate's unit or size. A `watcher` is shown each
    axis with the points ahead and behind, so that the same differences can give the scores.
    """
    if watcher is None and (exact := exact_hessian(at)) is not None:
        return exact
    if at.scales.axes is not None:
        function, at = along_axes(function, at)
    columns = np.zeros((len(at.x), len(at.x)))
    steps = np.empty(len(at.x))
    for index in range(len(at.x)):
        if at.scales.kink_width[index]:
            columns[:, index], steps[index] = _column_across_kinks(function, at, index)
        if watcher is not None or not at.scales.kink_width[index]:
            column, step, (ahead, behind) = _column(function, at, index, central, longest)
            if not at.scales.kink_width[index]:
                columns[:, index], steps[index] = column, step
            if watcher is not None and ahead is not behind:
                watcher(index, ahead, behind)
    # Each entry is measured twice. The longer difference has less rounding error.
    trust = steps[None, :] / (steps[None, :] + steps[:, None])
    weighted = columns * trust
    return weighted + weighted.T


def exact_hessian(at: Tangent) -> Array | None:
    """The Hessian along the axes from derivatives by row, if that keeps its digits."""
    if (compute := at.exact_hessian) is None or not np.isfinite(found := compute()).all():
        return None
    if (axes := at.scales.axes) is None:
        return found
    turned = axes.T @ found @ axes
    error = EPS * (np.sqrt(np.abs(found.diagonal())) @ np.abs(axes)) ** 2
    return turned if (error <= _LARGEST_ERROR * np.abs(turned.diagonal())).all() else None


def along_axes(function: Function[At], at: At) -> tuple[Function[At], At]:
    """The function of a position on the axes, and its value where `at` is."""
    scales, here = at.scales, at.scales.step(at.x)
    plain = scales._replace(origin=scales.step(scales.origin), axes=None)

    def turned(position: Array) -> At:
        moved = function(at.after(position - here))
        return replace(moved, x=position, gradient=scales.slope(moved.gradient), scales=plain)

    return turned, replace(at, x=here, gradient=at.slope, scales=plain)


def restricted(function: Function[At], at: At, free: Array) -> tuple[Function[At], At]:
    """The function of the coordinates in the mask alone, and its value where `at` is."""

    def part_of(whole: At) -> At:
        scales, exact = whole.scales.part(free), whole.exact_hessian
        own = replace(whole, x=whole.x[free], gradient=whole.gradient[free], scales=scales)
        return own if exact is None else own.with_hessian(lambda: exact()[np.ix_(free, free)])

    def of_part(part: Array) -> At:
        x = at.x.copy()
        x[free] = part
        return part_of(function(x))

    return of_part, part_of(at)


def _column(
    function: Function[At], at: At, index: int, central: bool, limit: float
) -> tuple[Array, float, tuple[At, At]]:
    precision = at.precision
    fraction = precision.central if central else precision.forward
    origin, unit = at.scales.origin[index], at.scales.unit[index]
    shortest = 1e3 * EPS * abs(at.x[index])
    longest = max(limit * max(abs(at.x[index] - origin), unit), shortest)
    step = min(max(3 * fraction * unit / precision.size**0.5, shortest), longest)
    column = np.zeros(len(at.x))
    for _ in range(8):
        ahead = _moved(function, at, index, step)
        behind = _moved(function, at, index, -step) if central or ahead is at else at
        if ahead is behind:
            step = longest = step / 64
            continue
        column = (ahead.gradient - behind.gradient) / (ahead.x[index] - behind.x[index])
        # A step can clear a narrow component altogether, and land where all is flat.
        if (change := at.density_change(ahead)) > precision.largest_change:
            longest = max(step * max(precision.largest_change / 30 / change, 1e-4), shortest)
        ideal = min(max(fraction / (abs(column[index]) ** 0.5 + 1e-150), shortest), longest)
        if ideal / 10 <= step <= ideal * 30:
            break
        step = ideal
    return column, step, (ahead, behind)


def _column_across_kinks(function: Function[At], at: At, index: int) -> tuple[Array, float]:
    kink_width, longest = at.scales.kink_width[index], at.natural_step[index]
    step = ideal = kink_width * at.scales.unit[index]
    for _ in range(8):
        step, ahead = ideal, _moved(function, at, index, ideal)
        change = at.density_change(ahead)
        ideal = step / 4 if ahead is at else min(step * kink_width / (change + 1e-300), longest)
        if 0.8 < ideal / step < 1.25:
            break
    if (behind := _moved(function, at, index, -step)) is ahead:
        return np.zeros(len(at.x)), step
    return (ahead.gradient - behind.gradient) / (ahead.x[index] - behind.x[index]), step


def _moved(function: Function[At], at: At, index: int, step: float) -> At:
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
