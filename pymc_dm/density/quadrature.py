"""Points and weights that integrate, or sum, a smooth function over many short intervals."""

import numpy as np
from scipy.special import roots_legendre

from pymc_dm.arrays import Array

_NODES, _WEIGHTS = roots_legendre(3)
_FOUR_NODES = roots_legendre(4)[0][2:]
_MOST_SUMMED = 8


def pieces(edges: Array, wanted: Array, breaks: Array, parts: int) -> tuple[Array, Array, Array]:
    """Cut the `wanted` intervals between edges at the breaks, then each piece into equal parts.

    Returns each piece's start, stop and interval.
    """
    cuts = np.union1d(edges, breaks[(edges[0] < breaks) & (breaks < edges[-1])])
    interval = np.searchsorted(edges, cuts[:-1], side="right") - 1
    kept = wanted[interval]
    ends = np.linspace(cuts[:-1][kept], cuts[1:][kept], parts + 1, axis=1)
    return ends[:, :-1].ravel(), ends[:, 1:].ravel(), np.repeat(interval[kept], parts)


def integral_rule(start: Array, stop: Array) -> tuple[Array, Array, Array]:
    """Gauss-Legendre nodes and weights, and the piece that each belongs to."""
    half = ((stop - start) / 2)[:, None]
    nodes = start[:, None] + half * (1 + _NODES)
    return nodes.ravel(), (half * _WEIGHTS).ravel(), np.repeat(np.arange(len(start)), len(_NODES))


def sum_rule(start: Array, stop: Array) -> tuple[Array, Array, Array]:
    """The same for the whole numbers from each start to just before its stop."""
    first, size = np.ceil(start), np.ceil(stop) - np.ceil(start)
    is_short = size <= _MOST_SUMMED
    short, offset = np.nonzero(np.arange(_MOST_SUMMED) < (size * is_short)[:, None])

    # Four whole numbers near Gauss's nodes, weighted so that a cubic is summed exactly.
    long = np.flatnonzero(~is_short)
    length = size[long, None]
    centre = (length - 1) / 2
    away = np.round(centre + _FOUR_NODES * length / 2) - centre
    inner, outer = (away**2).T
    outer_share = ((size[long] ** 2 - 1) / 12 - inner) / (outer - inner)
    weights = length / 2 * np.stack([1 - outer_share, outer_share], axis=1)
    nodes = first[long, None] + centre + np.hstack([away, -away])
    return (
        np.concatenate([first[short] + offset, nodes.ravel()]),
        np.concatenate([np.ones(len(short)), np.tile(weights, 2).ravel()]),
        np.concatenate([short, np.repeat(long, 4)]),
    )


def graded(edges: Array, widths: Array, *, discrete: bool) -> Array:
    """Breaks that close in on the edges of a support, where a density can jump or blow up."""
    if discrete:
        steps = 2.0 ** np.arange(50) - 0.5
        offsets = np.where(steps < np.maximum(widths, 1)[:, None], steps, 0.5)
    else:
        offsets = widths[:, None] * np.append(0, 0.4 ** np.arange(20))
    return np.concatenate([edges[:, None] - offsets, edges[:, None] + offsets]).ravel()
