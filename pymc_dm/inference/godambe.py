"""The Godambe covariance, and the directions in which it does not exist."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective import Evaluation, Objective
from pymc_dm.solver.curvature import hessian, reach

# A direction with less information than this, relative to its coordinates', is not identified.
_NO_INFORMATION = 1e-8
# A quantity whose gradient has more than this share in such directions is not identified either.
_NEGLIGIBLE_SHARE = 1e-3


class Godambe(NamedTuple):
    """``H^-1 V H^-1 / n``, on the directions that the data determine."""

    sensitivity: Array
    variability: Array
    # (parameter, direction): a square root of the covariance.
    root: Array
    # Each coordinate's natural step, and orthonormal undetermined directions in those units.
    unit: Array
    flat: Array

    def is_undetermined(self, gradients: Array) -> Array:
        """For each row of gradients, whether that quantity moves along a flat direction."""
        scaled = gradients * self.unit
        along_flat = np.linalg.norm(scaled @ self.flat, axis=-1)
        return along_flat > _NEGLIGIBLE_SHARE * np.linalg.norm(scaled, axis=-1)

    @property
    def undetermined_coordinates(self) -> Array:
        return self.is_undetermined(np.eye(len(self.unit)))

    @property
    def covariance(self) -> Array:
        """The covariance matrix, with NaN for each coordinate that is not identified."""
        missing = self.undetermined_coordinates
        return np.where(missing | missing[:, None], np.nan, self.root @ self.root.T)


def godambe(objective: Objective, at: Evaluation) -> Godambe:
    """Estimate the covariance of the minimiser `at`."""
    cells, scores = objective.cells, objective.scores(at.x)
    sensitivity = hessian(objective.divergence, at, central=True)
    # An outlier's score can be huge, but its slope is then exactly zero.
    psi = np.where(at.adjustment_slope[:, None] == 0, 0, at.adjustment_slope[:, None] * scores)
    centred = (psi - cells.mass @ psi) * np.sqrt(cells.mass)[:, None]
    variability = centred.T @ centred

    # H alone misses a boundary or coinciding components, where D still curves but the density
    # has stopped responding. The information in the scores shows both.
    say = np.abs(at.omega.sum(axis=1))
    weighted = np.sqrt(say / max(1.0, say.sum()))[:, None] * scores
    information = weighted.T @ weighted
    strength = np.maximum(np.diag(information), np.abs(np.diag(sensitivity)))
    unit = 1 / np.sqrt(np.maximum(strength, reach(at.x) ** -2))
    informed, flat = _split(np.eye(len(unit)), _in_units(information, unit), _NO_INFORMATION)
    curvature = _in_units(sensitivity, unit)
    curved, uncurved = _split(informed, curvature, _NO_INFORMATION)

    inverse = curved @ np.linalg.solve(curved.T @ curvature @ curved, curved.T)
    influence = (centred * unit) @ inverse * unit
    root = np.linalg.qr(influence, mode="r").T / np.sqrt(cells.n_observations)
    return Godambe(sensitivity, variability, root, unit, np.hstack([flat, uncurved]))


def _in_units(matrix: Array, unit: Array) -> Array:
    return np.nan_to_num(matrix * unit * unit[:, None], posinf=0, neginf=0)


def _split(basis: Array, matrix: Array, threshold: float) -> tuple[Array, Array]:
    """Divide a space into the directions where a matrix is above a threshold, and the rest."""
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    directions = basis @ vectors
    return directions[:, values > threshold], directions[:, values <= threshold]
