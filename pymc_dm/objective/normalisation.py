"""Checks that a log-probability adds up to one: the empty cells cost one minus the rest."""

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density import quadrature
from pymc_dm.density.cells import Cells
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.on_cells import OnCells


def check_normalised(mixture: Mixture, subsample: OnCells, x: Array) -> None:
    """Refuse a model whose total mass at `x` is clearly not one."""
    if mixture.kind.discrete:
        total = _sum(mixture, subsample, x)
        if 1 - 1e-3 < total <= 1 + 1e-4:
            return
        problem, hint = f"probabilities of {mixture.name!r} sum", ""
    else:
        if not mixture.has_custom_density or mixture.kind.dimension is not None:
            return
        coarse, total = (_integral(subsample, x, parts) for parts in (4, 16))
        if not abs(total - 1) > 0.01 + 10 * abs(total - coarse):
            return
        problem = f"density of {mixture.name!r} integrates"
        hint = " If it is a pm.CustomDist of counts, give it dtype='int64'."
    raise UnsupportedModelError(
        f"The {problem} to {total:.4g}, not 1. A divergence needs the whole log-probability: keep "
        f"the constant terms in a custom `logp`.{hint}"
    )


def _sum(mixture: Mixture, subsample: OnCells, x: Array) -> float:
    """The total mass, or 1 if nothing shows it to be otherwise."""
    points = subsample.cells.points
    # Beyond this, a log-probability has too few correct digits.
    seen = points[(np.abs(points) < 1e7).reshape(len(points), -1).all(axis=1)]
    seen = np.unique(seen, axis=0)
    total = float(_density(subsample, x, seen).sum())
    if total > 1 + 1e-4:
        return total
    if not mixture.has_custom_density or points.ndim > 1:
        return 1.0
    values = np.arange(min(max(points[0], -5000), 0), 5000)
    mass = _density(subsample, x, values)
    # Only components that lie well inside the range can be summed.
    inside = (values[0] == 0 or mass[0] < 1e-12) & (mass[-1] < 1e-12) & (mass.sum(axis=0) > 0)
    excess = mass.sum(axis=0) - mixture.weights(x)[0]
    return 1 + float(excess[inside | (excess > 0)].sum())


def _integral(subsample: OnCells, x: Array, parts: int) -> float:
    """The total mass, from panels between the data and ever wider ones beyond them."""
    cells = subsample.cells
    points, (low, high) = cells.points, np.quantile(cells.points, [0.25, 0.75])
    beyond = (high - low) * 1.5 ** np.arange(-30, 80)
    near_bounds = quadrature.graded(np.array([0.0, 1.0]), np.ones(2), discrete=False)
    edges = np.unique([*points, *(points[0] - beyond), *(points[-1] + beyond)])
    start, stop, _ = quadrature.pieces(edges, np.ones(len(edges), dtype=bool), near_bounds, parts)
    nodes, weights, _ = quadrature.integral_rule(start, stop)
    atoms = np.exp(subsample.model_at(x).log_joint[cells.is_point_mass]).sum()
    return float(weights @ _density(subsample, x, nodes).sum(axis=1) + atoms)


def _density(subsample: OnCells, x: Array, points: Array) -> Array:
    """(point, component): pi_k h_k, taking NaN for a value outside the support."""
    log_density = (
        subsample.on(Cells.at(points)).log_mass_at_points(x)
        if len(points)
        else np.zeros((0, subsample.n_components))
    )
    return np.asarray(np.nan_to_num(np.exp(log_density), posinf=0))
