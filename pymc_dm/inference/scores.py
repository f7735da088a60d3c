"""The Hessian at an estimate, and what the covariance needs of the cells' scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.curvature import hessian

# With more coordinates than this, a fit by rows takes its differences on one side only.
_MOST_CENTRAL = 100
# With more rows than this, a QR factorisation of them would take as long as the fit.
_MOST_TERMS = 20_000


class Scores(NamedTuple):
    """Sums over the gradients of log f, along the axes."""

    information: Array
    # Rows whose Gram matrix is V: each observation's term, or a square root if there are many.
    terms: Array
    # The scores' mean length under the model, as an outlier's own has no bound.
    mean_norm: float
    # (cell, axis). It is a function, since for many rows it can be larger than all else together.
    by_cell: Callable[[], Array]


def sensitivity_and_scores(objective: Objective, at: Evaluation) -> tuple[Array, Scores]:
    """H and the scores. Where those are not exact, the differences for H give them too."""
    is_long = objective.sample is not objective
    central = not is_long and not (objective.is_wide and len(at.x) > _MOST_CENTRAL)
    if is_long and (summed := _in_blocks(objective, at)) is not None:
        return hessian(objective.divergence, at), summed
    if (exact := objective.scores(at)) is not None:
        sensitivity = hessian(objective.divergence, at, central=central)
        return sensitivity, _of_all(objective, at, at.scales.slope(exact))
    scores = np.zeros((len(at.log_fitted), len(at.x)))

    def fill_scores(axis: int, ahead: Evaluation, behind: Evaluation) -> None:
        is_sound = ~(ahead.is_impossible | behind.is_impossible)
        change = np.where(is_sound, ahead.log_fitted - behind.log_fitted, 0)
        scores[:, axis] = change / (ahead.x[axis] - behind.x[axis])

    sensitivity = hessian(objective.divergence, at, central=central, watcher=fill_scores)
    return sensitivity, _of_all(objective, at, scores)


def psi_of(slope: Array, scores: Array) -> Array:
    """(cell, parameter): psi, the score times the slope of the residual adjustment function."""
    # An outlier's score can be huge, but its slope is then exactly zero.
    return np.multiply(
        slope[:, None], scores, out=np.zeros(scores.shape), where=slope[:, None] != 0
    )


def square_root(matrix: Array) -> Array:
    """R with ``R R' = matrix``, whatever the units of its coordinates."""
    size = np.sqrt(np.nan_to_num(np.diag(matrix)).clip(1e-300))
    amounts, directions = np.linalg.eigh(in_units(matrix, 1 / size))
    return np.asarray(size[:, None] * directions * np.sqrt(amounts.clip(0)))


def in_units(matrix: Array, unit: Array) -> Array:
    return np.nan_to_num(matrix * unit * unit[:, None], posinf=0, neginf=0)


def _of_all(objective: Objective, at: Evaluation, scores: Array) -> Scores:
    psi = psi_of(at.adjustment_slope, scores)
    # In place, since it is as large as the rows times the parameters.
    psi -= objective.mass @ psi
    terms, mass = objective.around_observations(psi)
    terms *= np.sqrt(mass)[:, None]
    terms = terms if len(terms) <= _MOST_TERMS else square_root(_gram(terms)).T
    weight = np.abs(at.omega.sum(axis=1))
    information = _gram(np.sqrt(weight / max(1.0, weight.sum()))[:, None] * scores)
    plain = scores if at.scales.axes is None else scores @ at.scales.step(np.eye(len(at.x)))
    modelled = objective.model_mass(at)
    return Scores(information, terms, _norms(modelled / modelled.sum(), plain), lambda: scores)


def _in_blocks(objective: Objective, at: Evaluation) -> Scores | None:
    """The same for many rows, a few at a time; None if they have no exact scores."""
    p, modelled = len(at.x), objective.model_mass(at)
    mean, squares, surplus, norms = np.zeros(p), np.zeros((p, p)), np.zeros((p, p)), 0.0
    for rows, plain in objective.score_blocks(at):
        mass, weight = objective.mass[rows], at.adjustment_slope[rows]
        norms += _norms(modelled[rows], plain)
        scores = at.scales.slope(plain)
        mean += (mass * weight) @ scores
        squares += _gram((np.sqrt(mass) * weight)[:, None] * scores)
        # The information has each weight once and V twice, so they differ in these rows alone.
        partly = (weight > 0) & (weight < 1)
        surplus += _gram(np.sqrt(mass * weight * (1 - weight))[partly, None] * scores[partly])
    if not (squares.any() and np.isfinite(squares).all()):
        return None

    def by_cell() -> Array:
        return np.concatenate([at.scales.slope(each) for _, each in objective.score_blocks(at)])

    terms = square_root(squares - np.outer(mean, mean)).T
    return Scores(squares + surplus, terms, norms / modelled.sum(), by_cell)


def _norms(mass: Array, scores: Array) -> float:
    return float(mass[mass > 0] @ np.sqrt(np.einsum("ij,ij->i", scores, scores)[mass > 0]))


def _gram(rows: Array) -> Array:
    return rows.T @ rows
