"""Chooses the rows for a first fit, which no wild value may spoil."""

from collections.abc import Iterator

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.latent.contamination import Contamination
from pymc_dm.latent.family import Family

# Fewer rows than this have no middle that one wild value could not move.
_SMALLEST_LEVEL = 3
# A factor's column has at most this many values, however its contrasts are coded.
_MOST_CODES = 3


def central_rows(contamination: Contamination) -> Array:
    """A mask of the rows that are near the middle of their variable, or of a far level's own."""
    family = contamination.family
    found = is_central = contamination.central_among(np.ones(family.n_rows, dtype=bool))
    for level in () if is_central.all() else _levels(family, contamination.base_point):
        if level.sum() >= _SMALLEST_LEVEL and is_central[level].mean() < 0.5:
            found = np.where(level, contamination.central_among(level), found)
    return found


def _levels(family: Family, x: Array) -> Iterator[Array]:
    """Masks of the rows that one coefficient moves alike."""
    # With one value for all the outcomes, only the covariates tell the rows apart.
    values = [
        np.where(np.isnan(each), each, np.nanquantile(each, 0.75, method="lower"))
        for each in family.values
    ]
    level, effects = family.with_values(values), family.base_effects if family.n_effects else None

    def log_h(x: Array) -> Array:
        by_class = [level.log_h(x, level.latents(k, effects))[0] for k in range(level.n_classes)]
        return np.asarray(np.sum(by_class, axis=0)[: level.n_rows])

    here = log_h(x)
    for move in np.eye(len(x))[family.conditional.ties.parameters.identity_coordinates]:
        change = np.nan_to_num(log_h(x + move) - here)
        codes = (change / (np.abs(change).max() or 1)).round(4)
        if len(np.unique(codes)) > _MOST_CODES:
            codes = change != 0
        yield from (codes == each for each in np.unique(codes))
