"""The Godambe covariance of rows that have sampling weights or clusters."""

from dataclasses import replace

import numpy as np

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.data.groups import Data
from pymc_dm.inference.clustered import (
    clustered_root,
    warn_of_lone_clusters,
    with_freedom_by_quantity,
)
from pymc_dm.inference.delta import Evaluate
from pymc_dm.inference.godambe import Godambe
from pymc_dm.inference.scores import psi_of
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.solver.problem import Problem


def under_design(
    found: Godambe,
    data: Data,
    problem: Problem,
    objective: Objective,
    at: Evaluation,
    quantities: Evaluate,
) -> Godambe:
    """The covariance `found` for independent rows, made anew for any weights and clusters."""
    if not data.has_design:
        return found
    samples = [each[each.counts > 0] for each in data.group_samples()]
    cells = [each.cells for each in objective.parts]
    by_cell = psi_of(at.adjustment_slope, found.scores())
    by_cell = by_cell - objective.mass @ by_cell
    places = end_to_end([len(each.mass) for each in cells])
    psi = np.concatenate(
        [
            part.at_observations(own, by_cell[rows], sample)
            for part, own, rows, sample in zip(problem.parts, cells, places, samples, strict=True)
        ]
    )
    counts, n = np.concatenate([each.counts for each in samples]), objective.n_observations
    psi -= counts @ psi / n
    influences = psi @ found.inverse
    labels = [each.clusters for each in samples if each.clusters is not None]
    clusters = np.concatenate(labels) if labels else None
    # A row's repeats are independent of each other, unless they are in its cluster.
    repeats = np.concatenate([replace(each, weights=None).counts for each in samples])
    shares = (counts / n / (1 if labels else np.sqrt(repeats)))[:, None]
    root, freedom = clustered_root(shares * influences, clusters)
    of_psi, _ = clustered_root(shares * psi, clusters)

    independent, _ = clustered_root(np.sqrt(counts)[:, None] / n * influences, None)
    if labels:
        warn_of_lone_clusters(root, independent)
    if found.is_corrected:
        root, _ = clustered_root(np.hstack([root, _excess(found.root, independent)]).T, None)
    found = found._replace(root=root, variability=n * of_psi @ of_psi.T, degrees_of_freedom=freedom)
    return with_freedom_by_quantity(found, shares * influences, clusters, quantities, at.x)


def _excess(corrected: Array, plain: Array) -> Array:
    """A root of what the correction for leverage added to the sandwich, so that it is kept."""
    size = np.linalg.norm(corrected, axis=1, keepdims=True) + 1e-300
    whitened = np.linalg.lstsq(corrected / size, plain / size, rcond=1e-12)[0]
    amounts, directions = np.linalg.eigh(whitened @ whitened.T)
    return np.asarray(corrected @ directions * np.sqrt(np.where(amounts < 0.999, 1 - amounts, 0)))
