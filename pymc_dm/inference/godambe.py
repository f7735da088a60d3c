"""The Godambe covariance, and the directions in which it does not exist."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.inference.leverage import corrected_variability, leverage
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.group_sum import parts_of
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.prior import WithPrior
from pymc_dm.objective.scales import Scales
from pymc_dm.optimise.curvature import hessian

# A direction with less information than this, relative to its coordinates', is not identified.
_NO_INFORMATION = 1e-8
# With less than this, it is identified only if D rises on both sides.
_LITTLE_INFORMATION = 1e-4
# A quantity whose gradient has more than this share in such directions is not identified either.
_NEGLIGIBLE_SHARE = 1e-3
# With more cells than this, differences take fewer calls than exact scores.
_MOST_EXACT_SCORES = 300
# With more coordinates than this, a fit by rows takes its differences on one side only.
_MOST_CENTRAL = 100
# With more rows than this, a QR factorisation would take as long as the fit.
_MOST_FACTORED = 20_000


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
    # (cell, parameter): the gradient of log f.
    scores: Array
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
            scores=self.scores @ back if self.scores.size else self.scores,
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
    return _along_axes(objective, at, corrects_leverage).from_axes(at.scales)


def _along_axes(objective: Objective, at: Evaluation, corrects_leverage: bool) -> Godambe:
    is_small = len(at.log_fitted) <= _MOST_EXACT_SCORES and not objective.is_wide
    # A row's exact score takes a new objective, and the differences below give it for nothing.
    is_by_rows = isinstance(parts_of(objective)[0], OnRows)
    is_small &= not is_by_rows
    exact = objective.exact_scores(at.x) if is_small else None
    if isinstance(objective, OnRows):
        exact = objective.scores(at)
    scores = np.zeros((len(at.log_fitted), len(at.x))) if exact is None else at.scales.slope(exact)
    is_large = objective.is_wide and len(at.x) > _MOST_CENTRAL
    central = not is_large and objective.sample is objective

    def fill_scores(axis: int, ahead: Evaluation, behind: Evaluation) -> None:
        is_sound = ~(ahead.is_impossible | behind.is_impossible)
        change = np.where(is_sound, ahead.log_fitted - behind.log_fitted, 0)
        scores[:, axis] = change / (ahead.x[axis] - behind.x[axis])

    watcher = fill_scores if exact is None else None
    sensitivity = hessian(objective.divergence, at, central=central, watcher=watcher)
    if isinstance(objective, WithPrior):
        return _laplace(objective, at, sensitivity, scores)
    psi = psi_of(at.adjustment_slope, scores)
    # In place, since it is as large as the rows times the parameters.
    psi -= objective.mass @ psi
    centred, mass = objective.around_observations(psi)
    centred *= np.sqrt(mass)[:, None]
    weight = np.abs(at.omega.sum(axis=1))
    information = _gram(np.sqrt(weight / max(1.0, weight.sum()))[:, None] * scores)
    variability = _gram(centred)
    found = sandwich(objective, at, sensitivity, information, variability)
    if found.flat.size and objective.n_components == 1 and is_by_rows:
        # A row that alone determines a coefficient is fitted exactly, so its score is zero. Its
        # error can only be the model's.
        information += _LITTLE_INFORMATION * sensitivity
        again = sandwich(objective, at, sensitivity, information, variability)
        if again.flat.size < found.flat.size:
            found, corrects_leverage = again, True
    basis = _square_root(found.inverse)
    basis = basis[:, found.flat.shape[1] :]
    if corrects_leverage and (hats := leverage(objective, at, basis)).by_cell.any():
        n = objective.n_observations
        root = basis @ _square_root(corrected_variability(centred @ basis, hats, n))
        return found._replace(root=root / np.sqrt(n), scores=scores)
    # The rows' influences keep the digits that V's square root would lose.
    influence = centred @ found.inverse
    if len(influence) > _MOST_FACTORED:
        root = _square_root(_gram(influence))
    else:
        root = np.asarray(np.linalg.qr(influence, mode="r")).T
    return found._replace(root=root / np.sqrt(objective.n_observations), scores=scores)


def sandwich(
    objective: Objective, at: Evaluation, sensitivity: Array, information: Array, variability: Array
) -> Godambe:
    """The covariance for one observation, with no scores, from H, the scores' information and V."""
    # H alone misses a boundary or coinciding components, where D still curves but the density
    # has stopped responding. The information in the scores shows both.
    strength = np.maximum(np.diag(information), np.abs(np.diag(sensitivity)))
    unit = 1 / np.sqrt(np.maximum(strength, at.natural_step**-2))
    amounts, directions = np.linalg.eigh(_in_units(information, unit))
    is_flat = np.array(
        [
            amount <= _NO_INFORMATION
            or (amount <= _LITTLE_INFORMATION and _levels_off(objective, at, step, amount))
            for amount, step in zip(amounts, directions.T * unit, strict=True)
        ]
    )
    informed = directions[:, ~is_flat]

    curvature = _in_units(sensitivity, unit)
    bends, turned = np.linalg.eigh(informed.T @ curvature @ informed)
    curved = informed @ turned[:, bends > _NO_INFORMATION]
    flat = np.hstack([directions[:, is_flat], informed @ turned[:, bends <= _NO_INFORMATION]])

    inverse = curved @ np.linalg.solve(curved.T @ curvature @ curved, curved.T)
    inverse *= unit * unit[:, None]
    root = inverse @ _square_root(variability)
    return Godambe(sensitivity, variability, root, unit, flat, inverse, np.zeros(0))


def _gram(rows: Array) -> Array:
    return rows.T @ rows


def _square_root(matrix: Array) -> Array:
    size = np.sqrt(np.nan_to_num(np.diag(matrix)).clip(1e-300))
    amounts, directions = np.linalg.eigh(_in_units(matrix, 1 / size))
    return np.asarray(size[:, None] * directions * np.sqrt(amounts.clip(0)))


def _laplace(objective: Objective, at: Evaluation, sensitivity: Array, scores: Array) -> Godambe:
    """With a prior, the covariance is the inverse Hessian of the whole, so V is taken to be H."""
    n = objective.n_observations
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(sensitivity)), at.natural_step**-2 / n))
    bends, directions = np.linalg.eigh(_in_units(sensitivity, unit))
    is_curved = bends > 10 * _NO_INFORMATION
    root = unit[:, None] * directions[:, is_curved] / np.sqrt(bends[is_curved])
    flat = directions[:, ~is_curved]
    return Godambe(sensitivity, sensitivity, root / np.sqrt(n), unit, flat, root @ root.T, scores)


def psi_of(slope: Array, scores: Array) -> Array:
    """(cell, parameter): psi, the score times the slope of the residual adjustment function."""
    # An outlier's score can be huge, but its slope is then exactly zero.
    return np.multiply(
        slope[:, None], scores, out=np.zeros(scores.shape), where=slope[:, None] != 0
    )


def _in_units(matrix: Array, unit: Array) -> Array:
    return np.nan_to_num(matrix * unit * unit[:, None], posinf=0, neginf=0)


def _levels_off(objective: Objective, at: Evaluation, step: Array, information: float) -> bool:
    """Whether D fails to rise on one side, as when rounding error stops a run to infinity early."""
    lowest = min(objective.divergence(at.after(sign * step)).value for sign in (1, -1))
    return lowest < at.value + 1e-3 * information
