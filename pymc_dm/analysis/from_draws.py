"""A short quadrature for a distribution of numbers, placed by many sorted draws from it.

Each function takes (draw, ...) values, and gives (node, ...) positions and the volume that each
stands for. A distribution with fewer nodes than the others has spare ones of no volume.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from pymc_dm.arrays import Array

# The number of pieces into which a continuous range is cut. They are equally wide for a normal.
_PIECES = 200


def of_counts(draws: Array, log_probability: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Each distinct draw. A rare one also stands for those like it that were not drawn."""
    nodes, is_used = _selected(draws, _is_first(draws))
    chance_of_a_draw = -np.expm1(-len(draws) * np.exp(log_probability(nodes)))
    return nodes, np.where(is_used, 1 / chance_of_a_draw, 0)


def of_measurements(draws: Array) -> tuple[Array, Array]:
    """The midpoint rule, beside a node for each point mass, such as a censoring bound."""
    is_first = _is_first(draws)
    is_atom = is_first & (np.diff(draws, axis=0, append=np.nan) == 0)
    widths = np.where(is_first & ~is_atom, np.gradient(draws, axis=0), 0)
    starts = np.unique((len(draws) * ndtr(np.linspace(-4, 3.6, _PIECES))).astype(int))
    volumes = np.add.reduceat(widths, starts)
    offsets = draws - np.repeat(draws[starts], np.diff(starts, append=len(draws)), axis=0)
    middles = draws[starts] + np.add.reduceat(widths * offsets, starts) / (volumes + 1e-300)
    atoms, is_used = _selected(draws, is_atom)
    return np.concatenate([middles, atoms]), np.concatenate([volumes, is_used])


def _is_first(draws: Array) -> Array:
    return np.asarray(np.diff(draws, axis=0, prepend=np.nan) != 0)


def _selected(draws: Array, mask: Array) -> tuple[Array, Array]:
    """The masked draws of each distribution at the front, and a mask of them there."""
    order = np.argsort(~mask, axis=0, kind="stable")[: mask.sum(axis=0).max()]
    return np.take_along_axis(draws, order, axis=0), np.take_along_axis(mask, order, axis=0)
