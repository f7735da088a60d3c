"""The Godambe covariance, and the directions in which it does not exist."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.inference.leverage import corrected_variability, leverage
from pymc_dm.inference.scores import Scores, in_units, psi_of, sensitivity_and_scores, square_root
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.scales import Scales

# A direction with less information than this, relative to its coordinates', is not identified.
_NO_INFORMATION = 1e-8
# With less than this, it is identified only if D rises on both sides.
LITTLE_INFORMATION = 1e-4
# A quantity whose gradient has more than this share in such directions is not identified either.
_NEGLIGIBLE_SHARE = 1e-3


class Godambe(NamedTuple):
    """``H^-1 V H^-1 / n``, on the directions that the data determine."""

    sensitivity: Array
    variability: Array
    # (parameter, direction): a square root of the covariance.
    root: Array
    # Each axis's natural step, and orthonormal undetermined directions in those units.
    unit: Array
    flat: Array
    # H's inverse on the other directions.
    inverse: Array
    # As in `Scores`, but in the coordinates themselves.
    scores: Callable[[], Array] = lambda: np.zeros(0)
    mean_score_norm: float = np.nan
    # Whether the root allows for rows of high leverage.
    is_corrected: bool = False
    # As in `Scales`.
    axes: Array | None = None
    # Of Student's t for intervals and tests, if the covariance comes from clusters.
    degrees_of_freedom: float = np.inf
    # With few clusters, those of each reported quantity, which may be fewer.
    freedom_by_quantity: Array | None = None

    @property
    def steps(self) -> Array:
        """(coordinate, axis): the moves that the units stand for."""
        return np.diag(self.unit) if self.axes is None else self.axes * self.unit

    def from_axes(self, scales: Scales) -> "Godambe":
        """What was measured along the axes of these scales, in the coordinates themselves."""
        if (axes := scales.axes) is None:
            return self
        back = scales.step(np.eye(len(axes)))
        return self._replace(
            sensitivity=back.T @ self.sensitivity @ back,
            variability=back.T @ self.variability @ back,
            root=axes @ self.root,
            inverse=axes @ self.inverse @ axes.T,
            scores=lambda: self.scores() @ back,
            axes=axes,
        )

    def is_undetermined(self, gradients: Array) -> Array:
        """For each row of gradients, whether that quantity moves along a flat direction.

        The gradients are along the axes.
        """
        scaled = gradients * self.unit
        along_flat = np.linalg.norm(scaled @ self.flat, axis=-1)
        return along_flat > _NEGLIGIBLE_SHARE * np.linalg.norm(scaled, axis=-1)

    @property
    def undetermined_coordinates(self) -> Array:
        return self.is_undetermined(self.steps / self.unit)

    @property
    def covariance(self) -> Array:
        """The covariance matrix, with NaN for each coordinate that is not identified."""
        missing = self.undetermined_coordinates
        return np.where(missing | missing[:, None], np.nan, self.root @ self.root.T)


def godambe(objective: Objective, at: Evaluation, *, corrects_leverage: bool = False) -> Godambe:
    """Estimate the covariance of the minimiser `at`. Uncorrected, the likelihood's is HC0."""
    sensitivity, scores = sensitivity_and_scores(objective, at)
    if objective.log_prior is None:
        found = _without_prior(objective, at, sensitivity, scores, corrects_leverage)
    else:
        found = _laplace(objective, at, sensitivity)
    found = found._replace(scores=scores.by_cell, mean_score_norm=scores.mean_norm)
    return found.from_axes(at.scales)


def _without_prior(
    objective: Objective, at: Evaluation, sensitivity: Array, scores: Scores, corrects: bool
) -> Godambe:
    variability = scores.terms.T @ scores.terms
    found = sandwich(objective, at, sensitivity, scores.information, variability)
    if found.flat.size and objective.n_components == 1:
        # A row that alone determines a coefficient is fitted exactly, so its score is zero. Its
        # error can only be the model's.
        information = scores.information + LITTLE_INFORMATION * sensitivity
        again = sandwich(objective, at, sensitivity, information, variability)
        if again.flat.size < found.flat.size and (
            with_it := _corrected(objective, at, again, scores)
        ):
            return with_it
    if corrects and (corrected := _corrected(objective, at, found, scores)):
        return corrected
    # The rows' influences keep the digits that V's square root would lose.
    root = np.asarray(np.linalg.qr(scores.terms @ found.inverse, mode="r")).T
    return found._replace(root=root / np.sqrt(objective.n_observations))


def _corrected(
    objective: Objective, at: Evaluation, found: Godambe, scores: Scores
) -> Godambe | None:
    """With a root that allows for leverage; None if no row has any."""
    basis, n = square_root(found.inverse)[:, found.flat.shape[1] :], objective.n_observations
    hats = leverage(objective, at, basis)
    if not (rows := np.flatnonzero(hats.by_cell)).size:
        return None
    # Each of these rows' terms is enlarged by 1 / (1 - h).
    more = np.sqrt(objective.mass * hats.by_cell / (1 - hats.by_cell))[rows]
    terms = np.vstack(
        [scores.terms, psi_of(more * at.adjustment_slope[rows], scores.by_cell()[rows])]
    )
    root = basis @ square_root(corrected_variability(terms @ basis, hats.by_direction, n))
    return found._replace(root=root / np.sqrt(n), is_corrected=True)


def sandwich(
    objective: Objective, at: Evaluation, sensitivity: Array, information: Array, variability: Array
) -> Godambe:
    """The covariance for one observation, with no scores, from H, the scores' information and V."""
    # H alone misses a boundary or coinciding components, where D still curves but the density
    # has stopped responding. The information in the scores shows both.
    strength = np.maximum(np.diag(information), np.abs(np.diag(sensitivity)))
    unit = 1 / np.sqrt(np.maximum(strength, at.natural_step**-2))
    amounts, directions = np.linalg.eigh(in_units(information, unit))
    is_flat = np.array(
        [
            amount <= _NO_INFORMATION
            or (amount <= LITTLE_INFORMATION and _levels_off(objective, at, step, amount))
            for amount, step in zip(amounts, directions.T * unit, strict=True)
        ]
    )
    informed = directions[:, ~is_flat]

    curvature = in_units(sensitivity, unit)
    bends, turned = np.linalg.eigh(informed.T @ curvature @ informed)
    curved = informed @ turned[:, bends > _NO_INFORMATION]
    flat = np.hstack([directions[:, is_flat], informed @ turned[:, bends <= _NO_INFORMATION]])

    inverse = curved @ np.linalg.solve(curved.T @ curvature @ curved, curved.T)
    inverse *= unit * unit[:, None]
    root = inverse @ square_root(variability)
    return Godambe(sensitivity, variability, root, unit, flat, inverse)


def _laplace(objective: Objective, at: Evaluation, sensitivity: Array) -> Godambe:
    """With a prior, the covariance is the inverse Hessian of the whole, so V is taken to be H."""
    n = objective.n_observations
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(sensitivity)), at.natural_step**-2 / n))
    bends, directions = np.linalg.eigh(in_units(sensitivity, unit))
    is_curved = bends > 10 * _NO_INFORMATION
    root = unit[:, None] * directions[:, is_curved] / np.sqrt(bends[is_curved])
    flat = directions[:, ~is_curved]
    return Godambe(sensitivity, sensitivity, root / np.sqrt(n), unit, flat, root @ root.T)


def _levels_off(objective: Objective, at: Evaluation, step: Array, information: float) -> bool:
    """Whether D fails to rise on one side, as when rounding error stops a run to infinity early."""
    lowest = min(objective.divergence(at.after(sign * step)).value for sign in (1, -1))
    return lowest < at.value + 1e-3 * information
