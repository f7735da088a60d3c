"""The Godambe covariance of rows that have sampling weights or clusters."""

from dataclasses import replace

import numpy as np

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.data.groups import Data
from pymc_dm.data.rows import places_in
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells
from pymc_dm.density.lookup import kernel_average, nearest, positions
from pymc_dm.inference.clustered import (
    clustered_root,
    warn_of_lone_clusters,
    with_freedom_by_quantity,
)
from pymc_dm.inference.delta import Evaluate
from pymc_dm.inference.godambe import Godambe, psi_of
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.group_sum import parts_of
from pymc_dm.solver.part import Part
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
    cells = [each.cells for each in parts_of(objective)]
    by_cell = psi_of(at.adjustment_slope, found.scores)
    by_cell = by_cell - objective.mass @ by_cell
    places = end_to_end([len(each.mass) for each in cells])
    psi = np.concatenate(
        [
            _by_row(part, own, by_cell[rows], sample)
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
    if problem.is_by_rows:
        root, _ = clustered_root(np.hstack([root, _excess(found.root, independent)]).T, None)
    found = found._replace(root=root, variability=n * of_psi @ of_psi.T, degrees_of_freedom=freedom)
    return with_freedom_by_quantity(found, shares * influences, clusters, quantities, at.x)


def _by_row(part: Part, cells: Cells, by_cell: Array, sample: Sample) -> Array:
    """(row, parameter): psi at each of a part's rows."""
    if part.density.name == "rows":
        return np.asarray(by_cell[places_in(part.table, sample.values, sample.covariates)])
    values, rows = np.unique(sample.values, return_inverse=True, axis=0)
    if cells.sources is not None and part.density.spread is not None:
        # As in `around_observations`, what a kernel spreads beyond the cells counts as the average.
        mean = cells.mass @ by_cell
        by_value = kernel_average(part.density.spread, cells, by_cell - mean, values) + mean
    elif (places := positions(cells.values, values)).min() >= 0:
        by_value = by_cell[places]
    else:
        known, wanted = (each.reshape(len(each), -1) for each in (cells.values, values))
        by_value = by_cell[nearest(known, Table(wanted, np.ones(len(wanted))))]
    return np.asarray(by_value[rows.ravel()])


def _excess(corrected: Array, plain: Array) -> Array:
    """A root of what the correction for leverage added to the sandwich, so that it is kept."""
    size = np.linalg.norm(corrected, axis=1, keepdims=True) + 1e-300
    whitened = np.linalg.lstsq(corrected / size, plain / size, rcond=1e-12)[0]
    amounts, directions = np.linalg.eigh(whitened @ whitened.T)
    return np.asarray(corrected @ directions * np.sqrt(np.where(amounts < 0.999, 1 - amounts, 0)))
