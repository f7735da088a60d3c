"""Finds the rows of rare levels, which a sample of the rows would miss."""

import numpy as np

from pymc_dm.arrays import Array, slices

# A level is rare if a sample would hold fewer of its rows than the first. The second are added.
_FEWEST, _KEPT = 5, 60
# Whether a column marks levels is judged on about this many rows.
_PROBE = 2000


def rare_rows(covariates: Array, share: float, weights: Array | None = None) -> Array:
    """A mask of the rows to add to a sample of this share of them, so that it has every level.

    The sample is in proportion to any `weights`.
    """
    n, size = len(covariates), share * len(covariates)
    mass = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    level = _level_masses(covariates, mass)
    if not (is_rare := level * size < _FEWEST).any():
        return np.asarray(is_rare)
    chance = is_rare * (_KEPT * mass / (level + 1e-300)).clip(max=1)
    # With very many rare levels, each gives up some of its rows.
    chance *= min(1, 2 * size / (chance.sum() + 1e-300))
    return np.asarray(np.random.default_rng(0).random(n) < chance)


def sampled_rows(covariates: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """`count` rows in proportion to their weights, and the rare ones; and what each stands for."""
    is_rare = rare_rows(covariates, count / len(weights), weights)
    rows, totals = slices(weights * ~is_rare, weights * ~is_rare, count)
    if not is_rare.any():
        return rows, totals
    every = np.bincount(rows, totals, len(weights)) + weights * is_rare
    return np.flatnonzero(every), every[every > 0]


def _level_masses(covariates: Array, mass: Array) -> Array:
    """For each row, the mass of the smallest level that it is in."""
    probe = covariates[:: len(covariates) // _PROBE + 1]
    n_distinct = 1 + (np.diff(np.sort(probe, axis=0), axis=0) > 0).sum(axis=0)
    columns = np.nan_to_num(covariates[:, 2 * n_distinct <= len(probe)], posinf=0, neginf=0)
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if not columns.size:
        return np.full(len(mass), np.inf)
    # Leverage finds a level however it is coded in a design, the reference level included.
    centred = (columns - mass @ columns) / np.ptp(columns, axis=0)
    amounts, directions = np.linalg.eigh((centred.T * mass) @ centred)
    is_real = amounts > 1e-13 * amounts[-1]
    whitened = centred @ (directions[:, is_real] / np.sqrt(amounts[is_real]))
    found = 1 / (1 + np.einsum("ij,ij->i", whitened, whitened))
    # A label that indexes a parameter has a level for each value, and two labels for each pair.
    labels = columns[:, (np.ptp(columns, axis=0) > 1) & (columns % 1 == 0).all(axis=0)]
    kinds = [np.unique(each, return_inverse=True)[1] for each in labels.T]
    if len(kinds) > 1 and 5 * np.prod([each.max() + 1.0 for each in kinds]) <= len(probe):
        kinds = [np.ravel_multi_index(kinds, [each.max() + 1 for each in kinds])]
    for kind in kinds:
        found = np.minimum(found, np.bincount(kind, mass)[kind])
    return np.asarray(found)
