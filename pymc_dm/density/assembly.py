"""Joins the smoothed part of a table and its other values into one set of cells."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells, Sources, as_points
from pymc_dm.density.smoother import Matrix, Smoother
from pymc_dm.density.support import Support


class Smooth(NamedTuple):
    """The cells that a kernel makes."""

    values: Array
    sources: Sources
    points: Array
    log_volume: Array
    # (cell, point), or None if the points are the cells.
    matrix: Matrix | None
    is_complete: bool = False
    # g, where the sources are only a sample of the observations.
    mass: Array | None = None


def assemble(table: Table, is_exact: Array, support: Support, smooth: Smooth) -> Cells:
    """The values in the mask `is_exact` as cells by themselves, and then the smooth cells."""
    exact = table[is_exact]
    points = np.concatenate([as_points(exact.values, discrete=support.discrete), smooth.points])
    log_volume = support.log_volume(points, np.append(np.zeros(len(exact)), smooth.log_volume))
    exact_mass, (weights, spread) = exact.counts / table.n_observations, smooth.sources
    mass = np.append(exact_mass, spread.T @ weights if smooth.mass is None else smooth.mass)
    if len(exact):
        spread = sparse.block_diag([sparse.eye_array(len(exact)), spread], format="csr")
    sources = Sources(np.append(exact_mass, weights), spread)
    smoother = None
    if smooth.matrix is not None:
        smoother = Smoother(smooth.matrix, len(exact), is_complete=smooth.is_complete)
    values = np.concatenate([exact.values, smooth.values])
    return Cells(values, mass, table.n_observations, points, log_volume, smoother, sources)


def exact_likelihood(table: Table, support: Support, log_density: Array) -> Cells:
    """A cell for each value, on which Kullback-Leibler is the mean negative log-likelihood.

    Any volumes give that. These come from a rough `log_density` of the data, so that the sums
    stay near one and the residuals mean something.
    """
    mass = table.counts / table.n_observations
    log_volume = np.log(mass) - log_density
    by_component = support.log_volume(table.values, log_volume)
    cells = Cells.of(table, discrete=support.discrete, log_volume=by_component)
    return replace(cells, baseline=float(mass @ (by_component.max(axis=1) - np.log(mass))))
