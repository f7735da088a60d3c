"""Shares the slots between the classes, to start a search from."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_dm.arrays import Array
from pymc_dm.latent.contamination import Contamination
from pymc_dm.latent.criterion import Criterion
from pymc_dm.latent.observations import usual_offset
from pymc_dm.latent.starts import Pooled, held

# Each class has this share of the slots that a partition gives to others.
_OVERLAP = 0.04
# That share falls off beyond this many times the class's own spread, or far slots would widen it.
_OVERLAP_REACH = 10
# Steps of a chain are also compared by their averages over this many.
_WINDOW = 7


class Partitioner:
    """Ways to share the slots between the classes, as (class, slot) arrays.

    Slots of different classes pull the pooled fit in different directions, so their scores tell
    them apart, whichever parameter differs.
    """

    def __init__(self, criterion: Criterion, contamination: Contamination, pooled: Pooled) -> None:
        family, self._k = criterion.family, criterion.family.n_classes
        counts = family.by_slot(pooled.by_row) + 1e-9
        self._weights = criterion.structure.weights * pooled.by_slot * counts.clip(max=1)
        values = [_standard(each.line.position[:, 0]) for each in contamination.outcomes]
        self._level = family.by_slot(np.concatenate(values) * pooled.by_row) / counts
        self._scores = _scores(criterion, pooled) / counts[:, None].clip(1)
        self._views = [_principal(self._scores, self._weights)]
        if criterion.structure.slots_a_unit > 1:
            smoothed = scipy.ndimage.uniform_filter1d(self._scores, _WINDOW, axis=0)
            self._views.append(_principal(smoothed, self._weights))

    def endless(self, rng: np.random.Generator) -> Iterator[Array]:
        """The most promising come first."""
        for labels in self._labels(rng):
            yield self._overlapping(self._by_level(labels == np.arange(self._k)[:, None]))

    def rearranged(self, shares: Array, rng: np.random.Generator) -> Iterator[Array]:
        """A fit's own, with one class given up and used to split another."""
        is_ordered = np.array_equal(self._by_level(shares), shares)
        for spare, merged in _merges(shares):
            for split in np.flatnonzero(np.arange(self._k) != spare):
                weights = self._weights * merged[split] + 1e-300
                half = _by_rank(_principal(self._scores, weights)[:, 0], weights, 2, rng)
                moved = merged.copy()
                moved[spare], moved[split] = merged[split] * half, merged[split] * (1 - half)
                yield self._overlapping(self._by_level(moved) if is_ordered else moved)

    def with_class_for(self, is_left_out: Array, shares: Array) -> Iterator[Array]:
        """A fit's own, with one class given up and used for the slots in the mask."""
        for spare, merged in _merges(shares * ~is_left_out):
            merged[spare] = is_left_out
            yield self._overlapping(self._by_level(merged))

    def _by_level(self, shares: Array) -> Array:
        """The classes from the lowest values up, as an ordered transform would have them."""
        levels = shares @ (self._weights * self._level) / (shares @ self._weights + 1e-9)
        return np.asarray(shares[np.argsort(levels)])

    def _overlapping(self, shares: Array) -> Array:
        """The same with a little of each slot in the other classes, to keep them off boundaries."""
        nearness = np.ones(shares.shape)
        for own, near in zip((shares > 0.5) & (self._weights > 0.5), nearness, strict=True):
            for place in (self._scores, self._level[:, None]) if own.any() else ():
                offsets = np.abs(place - np.median(place[own], axis=0)).sum(axis=1).round(7)
                near /= 1 + (offsets / usual_offset(offsets[own], np.inf) / _OVERLAP_REACH) ** 4
        return np.asarray(shares * (1 - _OVERLAP) + nearness * _OVERLAP / len(shares))

    def _labels(self, rng: np.random.Generator) -> Iterator[Array]:
        views, given = self._views, (self._weights, self._k, rng)
        yield _by_rank(self._level, *given)
        yield from (_by_rank(each[:, 0], *given) for each in views)
        yield _by_distance(self._level[:, None], *given)
        yield _by_distance(views[-1][:, : self._k], *given)
        yield from (_by_rank(each, *given) for each in views[-1].T[1:3])
        while True:
            yield _by_distance(views[0], *given)
            yield _by_rank(views[-1] @ rng.normal(size=views[-1].shape[1]), *given)
            yield rng.integers(self._k, size=len(self._level))


def _merges(shares: Array) -> Iterator[tuple[int, Array]]:
    """A class to spare, and the shares with its slots given to the class that is most like it."""
    profiles = np.sqrt(shares / (shares.sum(axis=1, keepdims=True) + 1e-300))
    likeness = profiles @ profiles.T - 2 * np.eye(len(shares))
    lightest, most_alike = int(shares.sum(axis=1).argmin()), int(likeness.max(axis=1).argmax())
    # Of two classes, either leaves the same.
    for spare in {lightest, most_alike} if len(shares) > 2 else {lightest}:
        merged = shares.copy()
        merged[likeness[spare].argmax()] += shares[spare]
        yield spare, merged


def _standard(values: Array) -> Array:
    offsets = values - np.median(values)
    return np.asarray((offsets / (np.quantile(np.abs(offsets), 0.8) or 1)).clip(-30, 30))


def _scores(criterion: Criterion, pooled: Pooled) -> Array:
    """(slot, axis): the slopes of the slots' log-likelihoods, added over the classes."""
    at = pooled.run.at
    function = held(criterion, at, np.ones(at.log_lik.shape), pooled.by_row)
    here, *moved = (
        function(at.x + 1e-3 * axis, at, with_gradient=False).log_lik
        for axis in (0, *at.scales.unit_moves.T)
    )
    return np.nan_to_num(np.array([(each - here).sum(axis=0) for each in moved]).T / 1e-3)


def _principal(scores: Array, weights: Array) -> Array:
    """The leading principal components, with the longest scores cut short."""
    lengths = np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300
    scores = scores * np.minimum(np.quantile(lengths, 0.9) / lengths, 1)
    scores = scores - weights @ scores / weights.sum()
    return np.asarray(scores @ np.linalg.eigh((scores.T * weights) @ scores)[1][:, :-9:-1])


def _by_rank(key: Array, weights: Array, k: int, rng: np.random.Generator) -> Array:
    order = np.lexsort([rng.random(len(key)), key])
    ranks = (np.cumsum(weights[order]) / weights.sum())[np.argsort(order)]
    return np.asarray((ranks * k).astype(int).clip(max=k - 1))


def _by_distance(points: Array, weights: Array, k: int, rng: np.random.Generator) -> Array:
    """Weighted k-means, from centres that are drawn far apart. SciPy's takes no weights."""
    centres, distances = np.zeros((0, points.shape[1])), np.ones((len(points), 1))
    for _ in range(k):
        chance = weights * distances.min(axis=1) + 1e-300
        centres = np.vstack([centres, points[rng.choice(len(points), p=chance / chance.sum())]])
        distances = ((points[:, None] - centres) ** 2).sum(axis=2)
    for _ in range(5):
        members = (distances.argmin(axis=1) == np.arange(k)[:, None]) * weights + 1e-300
        centres = members @ points / members.sum(axis=1, keepdims=True)
        distances = ((points[:, None] - centres) ** 2).sum(axis=2)
    return np.asarray(distances.argmin(axis=1))
