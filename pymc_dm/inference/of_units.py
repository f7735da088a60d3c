"""The Godambe covariance of a fit of units, whose scores are added up by unit."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_dm.arrays import Array
from pymc_dm.inference.clustered import (
    clustered_root,
    warn_of_lone_clusters,
    with_freedom_by_quantity,
)
from pymc_dm.inference.criterion import Structure
from pymc_dm.inference.delta import Evaluate
from pymc_dm.inference.godambe import Godambe
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.estimate import Estimate

# With less curvature than this along a natural step, a direction has to show that it is a minimum.
_DOUBTFUL = 0.02
# Relative to the curvature of its axes, less than this is rounding error.
_REDUNDANT = 1e-7
# The model's own variance is a floor in full where this many units or fewer determine a direction.
_FEW_UNITS = 30


def covariance_of_units(
    estimate: Estimate,
    repeats: Array,
    clusters: Array | None,
    quantities: Evaluate | None = None,
) -> Godambe:
    """`repeats` says how many independent units each slot stands for."""
    criterion, curvature, scales = estimate.criterion, estimate.curvature, estimate.run.at.scales
    basis, flat = _directions(estimate)
    scores = estimate.scores * (criterion.structure.weights / np.sqrt(repeats))[:, None]
    # A few long series say little of their own variance, so their steps stand in for them.
    if len(scores) >= _FEW_UNITS * (length := criterion.structure.slots_a_unit):
        scores, repeats = scores.reshape(-1, length, scores.shape[1]).sum(axis=1), repeats[::length]
    # Along the basis, H is the identity, and so is the model's own V.
    root, freedom = np.eye(basis.shape[1]), np.inf
    if criterion.log_prior is None and basis.size:
        root = _corrected_root(scores @ basis, repeats)
    moves, influences = scales.unit_moves @ basis, np.sqrt(repeats)[:, None] * scores @ basis
    if clusters is not None and basis.size:
        independent, (root, freedom) = root, clustered_root(influences, clusters)
        warn_of_lone_clusters(moves @ root, moves @ independent)
    back, n = solve_triangular(scales.unit_moves, np.eye(len(curvature))), criterion.size
    found = Godambe(
        sensitivity=back.T @ curvature @ back / n,
        variability=back.T @ (scores.T @ scores) @ back / n,
        root=moves @ root,
        unit=scales.unit,
        flat=flat,
        inverse=n * moves @ moves.T,
        axes=scales.axes,
        degrees_of_freedom=freedom,
    )
    if quantities is None:
        return found
    x = estimate.run.at.x
    return with_freedom_by_quantity(found, influences @ moves.T, clusters, quantities, x)


def _directions(estimate: Estimate) -> tuple[Array, Array]:
    """Steps of one standard error in the directions that the data determine, and the others."""
    curvature, at = estimate.curvature, estimate.run.at
    unit = np.sqrt(np.abs(curvature.diagonal()).clip(1))
    scaled, directions = np.linalg.eigh(curvature / unit / unit[:, None])
    lengths = np.linalg.norm(directions / unit[:, None], axis=0)
    bends, directions = scaled / lengths**2, directions / unit[:, None] / lengths
    is_flat = scaled <= _REDUNDANT
    for index in np.flatnonzero(~is_flat & (bends < _DOUBTFUL)):
        move = at.scales.unit_moves @ directions[:, index] / np.sqrt(bends[index])
        rises = [
            estimate.criterion(at.x + e, at, with_gradient=False).value - at.value
            for e in (move, -move)
        ]
        # A minimum rises by about a half. A boundary levels off, and a curved ridge is left.
        is_flat[index] = not 0.05 < min(rises) < 50
    flat = np.asarray(np.linalg.qr(directions[:, is_flat])[0])
    return directions[:, ~is_flat] / np.sqrt(bends[~is_flat]), flat


def _corrected_root(scores: Array, repeats: Array) -> Array:
    """A root of V. Where few units determine a direction, they hide their own residuals."""
    n, p = repeats.sum(), scores.shape[1]
    amounts, directions = np.linalg.eigh(scores.T @ scores)
    along = (scores @ directions) ** 2
    # For normal scores, this is one over their number.
    scarcity = (along**2 / repeats[:, None]).sum(axis=0) / (3 * amounts**2 + 1e-300)
    floor = np.where(amounts < 1e-3, 1, np.minimum(_FEW_UNITS * scarcity, 1))
    variances = np.maximum(amounts, floor) * min(n / max(n - p, 1), 1 + 3 / n, 2)
    return np.asarray(directions * np.sqrt(variances))


def structure_of_units(criterion: Criterion, near: State) -> Structure:
    """The largest rank of the likelihood's curvature at some points of no special kind."""
    rng, found = np.random.default_rng(0), list[Structure]()
    # Classes that are nearly alike hide some of their parameters, so they are moved far apart too.
    for reach in (0.5, 2, 2, 5, 5):
        step = rng.uniform(-1, 1, len(near.x)) * np.where(
            near.scales.is_linear, reach, min(reach, 1)
        )
        at = criterion(near.x + near.scales.unit_moves @ step, near)
        if found and not at.value < np.inf:
            continue
        found.append(_structure_at(criterion, at))
        if found[-1].n_parameters == (~found[0].unused).sum():
            break
    return found[0]._replace(n_parameters=max(each.n_parameters for each in found))


def _structure_at(criterion: Criterion, at: State) -> Structure:
    if not at.value < np.inf:
        return Structure(len(at.x), np.zeros(len(at.x), dtype=bool))

    def terms(x: Array) -> Array:
        return criterion(x, at, with_gradient=False).posterior.terms

    scores = np.array([terms(at.x + e) - terms(at.x - e) for e in 1e-4 * at.scales.unit_moves.T])
    scores = np.nan_to_num(scores / 2e-4, posinf=0, neginf=0)
    # Only large scores are scaled: scaling up would turn rounding error into rank.
    lengths = np.linalg.svd(scores / np.abs(scores).max(axis=0).clip(1), compute_uv=False)
    rank = int((lengths > 1e-6 * lengths[0]).sum())
    # Too few distinct units would lower the rank of their scores.
    is_bounded = rank >= np.unique(at.posterior.terms.round(9)).size - 1
    unused = at.gradient == 0
    return Structure(int((~unused).sum()) if is_bounded else rank, unused)
