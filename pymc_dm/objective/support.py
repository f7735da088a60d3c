"""Finds a model's support by evaluating it, so that no table of families is needed."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import as_points
from pymc_dm.density.support import Support, is_point_mass, least_gap
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.graph import CompiledObjective

# From (row, component or 1, ...) values to (row, component) log-densities.
LogDensity = Callable[[Array], Array]

_TINY = 1e-200


def find_support(
    compiled: CompiledObjective, base_point: Evaluation, table: Table, name: str, *, discrete: bool
) -> Support:
    """The support, from the log-probability at two parameter points of no special kind."""
    few = table.thinned(64)
    first, second = _generic_log_densities(compiled, base_point, few.values, discrete)
    if table.values.ndim > 1:
        return _vector_support(first, few, discrete)

    powers = 10.0 ** np.r_[0:19] if discrete else np.append(10.0 ** np.r_[-30:31], _TINY)
    values = few.values.clip(-powers.max(), powers.max())
    grid = np.unique(np.concatenate([-powers, [0], powers, values]))
    (centre,), (spread,) = table.centre_and_spread()
    ends = []
    for side in (grid, grid[::-1]):
        (end, inside), (other, _) = (_ends(each, side, discrete) for each in (first, second))
        moves = np.isfinite(end) & (end != other)
        inward = np.sign(side[1] - side[0]) * spread
        inside = np.where(moves, inside, 0)
        if not discrete and _jumps(first, inside, inward, centre)[moves].any():
            raise UnsupportedModelError(
                f"The density of {name!r} jumps at a bound that depends on a parameter, so the "
                "estimate has no gradient to follow and no standard error. Fix that bound."
            )
        ends.append(np.where(moves, -np.sign(inward) * np.inf, end))
    lower, upper = ends

    edges = tuple(float(each) for each in np.unique(ends) if np.isfinite(each))
    # A point mass does not decide the scale of a continuous model.
    counted = discrete | (lower < upper) | (lower == upper).all()
    bounds = float(lower[counted].min()), float(upper[counted].max())
    is_closed = np.isfinite(first(np.nan_to_num(bounds)[:, None]))[:, counted].any(axis=1)
    closed = tuple(each for each, keep in zip(bounds, np.asarray(is_closed), strict=True) if keep)
    ties = few.values[np.argsort(few.counts)[-3:]]
    atoms = {} if discrete else _atoms(first, np.unique([0, *edges, *ties]), spread)
    return Support(discrete, *bounds, closed, edges, atoms)


def _generic_log_densities(
    compiled: CompiledObjective, base_point: Evaluation, seen: Array, discrete: bool
) -> list[LogDensity]:
    k = compiled.n_components

    def log_density(x: Array, values: Array) -> Array:
        columns = np.broadcast_to(values, (len(values), k, *values.shape[2:]))
        points = np.array(as_points(columns, discrete=discrete), order="C")
        log_masses, _ = compiled.log_masses(x, points, np.zeros((len(values), k)))
        return np.where(log_masses <= LOG_ZERO, -np.inf, log_masses)

    noise = (
        np.random.default_rng(0).uniform(0.01, 0.2, (8, len(base_point.x))) * base_point.scales.unit
    )
    tried = [partial(log_density, base_point.x + each) for each in (*noise, *(-noise / 100))]
    valid = (each for each in tried if not np.isnan(each(seen[:, None])).any())
    return [next(valid, partial(log_density, base_point.x)) for _ in range(2)]


def _ends(log_density: LogDensity, grid: Array, discrete: bool) -> tuple[Array, Array]:
    """Each component's bound at the grid's first end, and the nearest value with a density."""
    is_possible = np.isfinite(log_density(grid[:, None]))
    first = is_possible.argmax(axis=0)
    outside, inside = grid[np.maximum(first - 1, 0)], grid[first]
    at_zero = (np.abs(outside) <= _TINY) & (np.abs(inside) <= _TINY)
    outside, columns = np.where(at_zero, inside, outside), np.arange(len(first))
    for _ in range(20):
        if (np.abs(inside - outside) <= (1 if discrete else np.spacing(np.abs(inside)))).all():
            break
        trial = np.linspace(outside, inside, 65)
        trial = np.round(trial) if discrete else trial
        index = np.maximum(np.isfinite(log_density(trial)).argmax(axis=0), 1)
        outside, inside = trial[index - 1, columns], trial[index, columns]
    # The bound is one of two neighbouring floats, and a person wrote it.
    pairs = zip(inside.tolist(), outside.tolist(), strict=True)
    bound = inside if discrete else np.array([min(p, key=lambda v: len(repr(v))) for p in pairs])
    unbounded = np.sign(grid[0]) * np.inf
    return np.where(first == 0, unbounded, np.where(at_zero, 0.0, bound)), inside


def _jumps(log_density: LogDensity, inside: Array, inward: float, centre: float) -> Array:
    """Whether each density is about as high at the very edge as it is a little further in."""
    at_edge, further = log_density(np.stack([inside, inside + 1e-3 * inward]))
    # Far out in a heavy tail, a formula can round to a density of zero, as the skew t's does.
    distance = np.abs(inside - centre)
    is_rounding = (distance > 1e5 * abs(inward)) & (np.exp(at_edge) * distance < 1e-5)
    return np.asarray((at_edge > further - 1) & (at_edge > -600) & ~is_rounding)


def _atoms(log_density: LogDensity, candidates: Array, spread: float) -> dict[float, Array]:
    """The values at which some log-probability is unlike those on either side."""
    gap = least_gap(candidates, spread)
    is_atom = is_point_mass(*(log_density((candidates + e * gap)[:, None]) for e in (0, -1, 1)))
    return {
        float(value): owners
        for value, owners in zip(candidates, is_atom, strict=True)
        if owners.any()
    }


def _vector_support(log_density: LogDensity, few: Table, discrete: bool) -> Support:
    def is_possible(rows: Array) -> Array:
        chunks = np.array_split(rows, len(rows) // 100_000 + 1)
        return np.concatenate([(log_density(c[:, None]) > -np.inf).any(axis=1) for c in chunks])

    rows = few.values[is_possible(few.values)]
    total = float(np.median(rows.sum(axis=1))) if len(rows) else 0.0

    def adds_up(rows: Array) -> Array:
        return np.isclose(rows.sum(axis=1), total, rtol=0 if discrete else 1e-5, atol=0)

    # A Dirichlet's log-probability does not check the sum, but it does check the signs.
    others = rows + np.eye(rows.shape[1])[-1] if discrete else -rows
    if len(rows) and adds_up(rows).mean() > 0.5 and not is_possible(others).any():
        return Support(discrete, total=total, allows=lambda each: is_possible(each) & adds_up(each))
    return Support(discrete, allows=is_possible)
