"""Equal-tailed limits from draws that come in batches, and are too many to keep."""

from math import ceil

import numpy as np

from pymc_dm.arrays import Array


class Tails:
    """Keeps the lowest and the highest draws of each entry."""

    def __init__(self, n_entries: int, most_draws: int, level: float) -> None:
        self._tail, self._n_draws = (1 - level) / 2, 0
        self._n_kept = self._rank(most_draws)
        # (side, entry, draw), with the highest negated.
        self._kept = np.zeros((2, n_entries, 0))

    def add(self, draws: Array) -> None:
        """Take in (entry, draw) values of equal weight."""
        self._n_draws += draws.shape[1]
        both = np.concatenate([self._kept, [draws, -draws]], axis=2)
        if both.shape[2] > self._n_kept:
            both.partition(self._n_kept - 1, axis=2)
        self._kept = both[..., : self._n_kept]

    def limits(self) -> tuple[Array, Array]:
        low, negated = np.sort(self._kept, axis=2)[..., self._rank(self._n_draws) - 1]
        # Adding zero makes -0.0 into 0.0.
        return low, -negated + 0.0

    def _rank(self, n_draws: int) -> int:
        return max(ceil(round(self._tail * n_draws, 6)), 1)


def systematic_resample(weights: Array, rng: np.random.Generator) -> Array:
    """For (entry, draw) weights, the places of as many draws that have equal weights."""
    n_entries, n_draws = weights.shape
    running = weights.cumsum(axis=1)
    ends = np.floor(n_draws * (running / running[:, -1:]) + rng.random((n_entries, 1)))
    copies = np.diff(ends.clip(max=n_draws).astype(np.intp), axis=1, prepend=0)
    return np.tile(np.arange(n_draws), n_entries).repeat(copies.ravel()).reshape(weights.shape)
