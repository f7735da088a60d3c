"""The automatic bandwidth on a line: it follows the scale of the nearest cluster of data.

The clusters are the components of a pilot fit. For an explicit `KDE` only the data decide, so that
all models are fitted to one estimate: a cluster is then a window that holds most of the data around
it, by more than chance would give.
"""

from typing import Literal, NamedTuple

import numpy as np
import scipy
from scipy.special import rel_entr

from pymc_dm.arrays import Array

# In standard deviations of the cluster.
_PANEL_WIDTH = 0.5
# How fast panels widen with the distance from a cluster, so that sparse tails are smoothed more.
_GROWTH = 0.15
# Above this many observations in a window, its panels narrow at the usual rate of n ** -0.2.
_PLENTY = 50
# After a pilot fit: the kernel's sd is then 0.6 of a component's, if that has `_PLENTY` members.
_PILOT_WIDTH = 0.45
# Panels of this share of the step on which values are heaped give a kernel with an sd of that step.
_HEAPED_WIDTH = 0.75
_MOST_ANCHORS = 1024
# A window of this many standard deviations on a normal's peak holds this share of the data that
# are within one more window of it.
_WINDOW_LENGTHS, _WINDOW_SHARES = (0.8, 1.26, 1.68), (0.4, 0.5, 0.6)


class Widths(NamedTuple):
    """The width of a panel, as a function of position: the lowest of one cone for each cluster."""

    start: Array
    stop: Array
    width: Array
    # What the cone is multiplied by for its cluster's sample size.
    shrink: Array
    # The least width at some positions, where the data are rounded or whole numbers.
    floor_at: Array
    floor: Array
    growth: float = _GROWTH

    def __call__(self, position: Array) -> Array:
        return self._with_floor((self._cones(position) * self.shrink).min(axis=-1), position)

    def evenly(self, position: Array) -> Array:
        """Sorted positions, on a scale where each cluster's standard deviation is about 1/2."""
        width = self._with_floor(self._cones(position).min(axis=-1), position)
        narrower = np.minimum(width[1:], width[:-1])
        growth = np.minimum(_GROWTH * np.diff(position) / (2 * narrower), 1e6)
        return np.append(0, np.cumsum(np.log1p(growth))) / (2 * _GROWTH)

    def _cones(self, position: Array) -> Array:
        column = np.asarray(position)[..., None]
        distance = np.maximum(np.maximum(self.start - column, column - self.stop), 0)
        return self.width + self.growth * distance

    def _with_floor(self, width: Array, position: Array) -> Array:
        floor = np.maximum(np.interp(position, self.floor_at, self.floor), 1e-13 * np.abs(position))
        return np.maximum(width, floor)


def cluster_widths(position: Array, counts: Array, *, discrete: bool) -> Widths:
    """Find the clusters among sorted positions."""
    start, stop, members, spread = _clusters(position, counts, 0.5 if discrete else 0.0)
    width = _PANEL_WIDTH * spread
    shrink = np.minimum(1.0, (members / _PLENTY) ** -0.2)
    kept, left = [], np.argsort(width * shrink, kind="stable")
    while len(left):
        best = left[0]
        kept.append(best)
        beyond = np.maximum(np.maximum(start[best] - start[left], stop[left] - stop[best]), 0)
        cone = (width[best] + _GROWTH * beyond) * shrink[best]
        left = left[cone > 1.3 * width[left] * shrink[left]]
    floor = (position[:1], np.array([0.25])) if discrete else _rounding(position, counts)
    return Widths(start[kept], stop[kept], width[kept], shrink[kept], *floor)


def pilot_clusters(position: Array, members: Array, origin: float, unit: float) -> Array:
    """(cluster, 3): each component's centre, sd and size, from (position, component) counts.

    They are rounded on a grid with this origin and unit, so that nearly equal pilots agree.
    """
    found = []
    for counts in members.T[members.sum(axis=0) >= 1]:
        centre = np.average(position, weights=counts)
        spread = np.sqrt(np.average((position - centre) ** 2, weights=counts))
        # Silverman's rule: a peaked cluster needs a narrower kernel than its variance suggests.
        quartiles = np.interp(
            [0.25, 0.75], (np.cumsum(counts) - counts / 2) / counts.sum(), position
        )
        spread = min(spread, max(np.ptp(quartiles) / 1.349, spread / 3))
        if spread > 1e-12 * abs(centre) and (counts > 0.1 * counts.max()).sum() > 1:
            spread = unit * 2 ** (np.round(4 * np.log2(spread / unit)) / 4)
            centre = origin + spread * np.round((centre - origin) / spread)
            found.append((centre, spread, 2 ** np.round(np.log2(counts.sum()))))
    return np.array(sorted(found)).reshape(-1, 3)


def pilot_widths(clusters: Array, usual: Widths, heaped_at: Array, heaping: Array) -> Widths:
    """The widths for `pilot_clusters`. `heaping` is the data's step at some positions."""
    centre, spread, members = clusters.T
    floor_at = np.union1d(usual.floor_at, heaped_at)
    floor = np.maximum(
        np.interp(floor_at, usual.floor_at, usual.floor),
        _HEAPED_WIDTH * np.interp(floor_at, heaped_at, heaping),
    )
    shrink = np.minimum(1.25, (members / _PLENTY) ** -0.2)
    # Slowly, or a far cluster of errors would be smeared into the tails. But beside a narrow
    # cluster, a much wider one has too few values for that.
    growth = _GROWTH * (1 / 3 if spread.max() < 4 * spread.min() else 3)
    ends = centre - 2 * spread, centre + 2 * spread
    return Widths(*ends, _PILOT_WIDTH * spread, shrink, floor_at, floor, growth)


def _clusters(position: Array, counts: Array, margin: float) -> tuple[Array, ...]:
    """For each window that is a cluster: its two ends, its count and a standard deviation."""
    running = np.zeros(len(counts) + 1)
    running[1:] = np.cumsum(counts)
    n, last_value = running[-1], len(position) - 1
    if not last_value:
        half = margin or 1e-3 * abs(position[0]) or 1e-3
        return position - half, position + half, running[1:], np.array([half])

    ranks = np.linspace(0, n - 1, int(min(n, _MOST_ANCHORS)))
    anchors = np.unique(np.searchsorted(running, ranks, side="right") - 1)
    sizes = np.unique(np.ceil(n / 2 * 0.7 ** np.arange(np.log(max(n, 13) / 12) / -np.log(0.7))))
    sizes = sizes[sizes >= n / (2 * _MOST_ANCHORS)]
    first = np.broadcast_to(anchors[:, None], (len(anchors), len(sizes)))
    last = _searched(running, running[first] + sizes, "left") - 1
    # A tie is not a continuous cluster of no width.
    last = np.maximum(last, first + (margin == 0))
    is_half = np.broadcast_to(sizes == sizes[-1], last.shape)[last <= last_value]
    first, last = first[last <= last_value], last[last <= last_value]

    start, stop = position[first] - margin, position[last] + margin
    length, members = stop - start, running[last + 1] - running[first]

    chance = np.sqrt(2 * np.log(n / members))

    def share_within(times: int) -> tuple[Array, Array]:
        """Each window's share of its surroundings, and a z-score against a flat density."""
        low = _searched(position, start - times * length, "left")
        high = _searched(position, stop + times * length, "right")
        around, flat = running[high] - running[low], 1 / (1 + 2 * times)
        # The values at a window's two ends are in it by construction.
        free = np.maximum(around - 2, 1)
        share = (members - 2).clip(0) / free
        evidence = 2 * free * (rel_entr(share, flat) + rel_entr(1 - share, 1 - flat))
        return members / around, np.sqrt(evidence.clip(0))

    (near, near_z), (wide, wide_z) = share_within(1), share_within(4)
    is_whole = (near >= 0.4) & (wide >= 0.6) & (wide_z > chance + 1.5)
    # The shortest half of the data always counts.
    is_whole[np.where(is_half & (length > 0), length, np.inf).argmin()] = True
    kept = (is_whole | ((near >= 0.4) & (near_z > chance + 2))) & (length > 0)
    if not kept.any():
        return _clusters(position[:1], counts[:1], margin)
    spread = length / np.interp(np.where(is_whole, 1, near), _WINDOW_SHARES, _WINDOW_LENGTHS)
    return start[kept], stop[kept], members[kept], spread[kept]


def _searched(increasing: Array, keys: Array, side: Literal["left", "right"]) -> Array:
    """`np.searchsorted` with the keys taken in order, which keeps a long array in the cache."""
    order, found = np.argsort(keys, axis=None), np.empty(keys.size, dtype=np.intp)
    found[order] = np.searchsorted(increasing, keys.ravel()[order], side)
    return found.reshape(keys.shape)


def _rounding(position: Array, counts: Array) -> tuple[Array, Array]:
    """The least width at which rounded data look smooth, from the gaps beside their ties."""
    if counts.max() == 1:
        return position[:1], np.zeros(1)
    gaps = np.diff(position)
    # One tie is a spike; rounding makes ties that are next to one another.
    tied = np.flatnonzero((counts[1:] > 1) & (counts[:-1] > 1) & (gaps > 0))
    if len(tied) < 2:
        return position[:1], np.zeros(1)
    step = np.minimum(gaps[tied], scipy.ndimage.median_filter(gaps[tied], size=5, mode="nearest"))
    at = position[tied] + gaps[tied] / 2
    # Between two tight clusters of ties the gap is no step, so none may dwarf its neighbours.
    beside = np.minimum(np.append(step[1:], np.inf), np.append(np.inf, step[:-1]))
    return at, 0.6 * np.minimum(step, 3 * beside)
