"""From each slot's log-likelihood in each class, to the units' and the classes' probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.backends.recursion import Recursion
from pymc_dm.latent.family import IMPOSSIBLE
from pymc_dm.latent.normal import summed_to

# From the log-densities of the model and of the noise, to the log of what they explain together
# and its slope in the first, which is the weight.
Softening = Callable[[Array, Array], tuple[Array, Array]]

# No state is less likely than this beside the best, so that no sum over a step is zero.
_LEAST_LOG_RATIO = -300.0


def as_mixture(log_f: Array, log_noise: Array) -> tuple[Array, Array]:
    """The `Softening` of the model plus noise."""
    gap = log_f - log_noise
    smaller = np.exp(-np.abs(gap).clip(max=700))
    both = np.maximum(log_f, log_noise) + np.log1p(smaller)
    return both, np.where(gap > 0, 1, smaller) / (1 + smaller)


class Strays(NamedTuple):
    """One more state, whose slots are wholly noise: a wrong subject, or a wrong stretch."""

    # Of each slot's observations, less what noise costs.
    log_density: Array
    # The chance that a slot is in this state, if the one before it is not; and if it is.
    enter: float
    stay: float
    # What BIC takes from the log-likelihood for it.
    charge: float = 0.0
    # How many times the noise counts.
    factor: float = 1.0
    soften: Softening = as_mixture


class Posterior(NamedTuple):
    """What the data say of the latent classes."""

    # The log-likelihood of each subject, or of each step given the earlier ones.
    terms: Array
    # (class, slot): each class's probability, given that the slot is no stray.
    shares: Array
    # (class, slot or 1): the same without the slot's own data, up to a factor for each slot.
    chances: Array
    # The weight that each slot keeps: 1 unless it may be a stray.
    kept: Array
    # The slope of the total in each of the label's terms.
    of_label: list[Array]
    # For a chain with strays, how often it is expected to stay in their state.
    n_stays: float = 0.0


class Structure(Protocol):
    @property
    def weights(self) -> Array:
        """How much each slot counts."""

    @property
    def slots_a_unit(self) -> int:
        """How many consecutive slots make one independent unit."""

    def posterior(self, log_lik: Array, of_label: list[Array], strays: Strays | None) -> Posterior:
        """`log_lik` is (class, slot), and `of_label` has the label's terms."""

    def expected(self, shares: Array, of_label: list[Array]) -> list[Array]:
        """`Posterior.of_label` for (class, slot) probabilities that are taken as independent."""


@dataclass(frozen=True)
class Classes:
    """Independent units, each of which is in one class."""

    shape: tuple[int, ...]
    weights: Array
    slots_a_unit = 1

    def posterior(self, log_lik: Array, of_label: list[Array], strays: Strays | None) -> Posterior:
        log_prior = self.log_prior(of_label, len(log_lik))
        joint = log_lik + log_prior
        top = joint.max(axis=0)
        shares = np.exp(joint - top)
        total = shares.sum(axis=0)
        terms, kept = top + np.log(total), np.ones(len(top))
        shares /= total
        if strays is not None:
            log_odds = np.log(strays.factor * strays.enter / (1 - strays.enter))
            terms, kept = strays.soften(terms, strays.log_density + log_odds)
            terms = terms + np.log1p(-strays.enter)
        slopes = self.expected(shares * kept, of_label)
        return Posterior(terms, shares, np.exp(log_prior), kept, slopes)

    def log_prior(self, of_label: list[Array], k: int) -> Array:
        """(class, slot or 1)"""
        if not of_label:
            return np.zeros((1, 1))
        log_weights = np.maximum(of_label[0], IMPOSSIBLE)
        if log_weights.size > k:
            log_weights = np.broadcast_to(log_weights, (*self.shape, k))
        return log_weights.reshape(-1, k).T

    def expected(self, shares: Array, of_label: list[Array]) -> list[Array]:
        if not of_label:
            return []
        if of_label[0].size == len(shares):
            return [(shares @ self.weights).reshape(of_label[0].shape)]
        return [summed_to((shares * self.weights).T.reshape(*self.shape, -1), of_label[0].shape)]


@dataclass(frozen=True)
class Chain:
    """Series of steps, whose classes follow a Markov chain. The last axis is time."""

    shape: tuple[int, ...]
    weights: Array
    recursion: Recursion

    @property
    def slots_a_unit(self) -> int:
        return self.shape[-1]

    def posterior(self, log_lik: Array, of_label: list[Array], strays: Strays | None) -> Posterior:
        k = len(log_lik)
        first, moves, densities, top = self._extended(log_lik, of_label, strays)
        ahead, behind = _both_ways(self.recursion, first, moves, densities)
        filtered = ahead * densities
        scale = filtered.sum(axis=0) + 1e-300
        filtered /= scale
        smoothed = filtered * behind
        total = smoothed.sum(axis=0) + 1e-300
        smoothed /= total
        # A pair of steps has the probability filtered * move * onward.
        onward = (densities * behind / (scale * total))[:, :, 1:]
        pairs = moves * _products(filtered[:, :, :-1], onward, moves.shape)
        shares = smoothed[:k].reshape(k, -1)
        kept = shares.sum(axis=0) + 1e-300
        slopes = self._shaped(smoothed[:k, :, 0], pairs[..., :k, :k], of_label)
        n_stays = float(pairs[..., k:, k:].sum())
        terms, chances = top + np.log(scale).ravel(), (ahead[:k] * behind[:k]).reshape(k, -1)
        return Posterior(terms, shares / kept, chances, kept, slopes, n_stays)

    def expected(self, shares: Array, of_label: list[Array]) -> list[Array]:
        by_time = shares.reshape(len(shares), -1, self.shape[-1])
        moves = self.probabilities(of_label)[1]
        pairs = _products(by_time[:, :, :-1], by_time[:, :, 1:], moves.shape) * (moves > 0)
        first = by_time[:, :, 0] * (self.probabilities(of_label)[0].T > 0)
        return self._shaped(first, pairs, of_label)

    def likeliest_path(
        self, maximised: Recursion, log_lik: Array, of_label: list[Array], strays: Strays | None
    ) -> Array:
        """Viterbi's path. A stray step has the number after the last class."""
        first, moves, densities, _ = self._extended(log_lik, of_label, strays)
        ahead, behind = _both_ways(maximised, first, moves, densities)
        return np.asarray((ahead * densities * behind).argmax(axis=0).ravel())

    def probabilities(self, of_label: list[Array]) -> tuple[Array, Array]:
        """(series, state) first probabilities, and (series or 1, step or 1, from, to) moves."""
        first, moves = map(np.exp, of_label)
        k, batch = moves.shape[-1], self.shape[:-1]
        if np.prod(moves.shape[:-3]) > 1:
            moves = np.broadcast_to(moves, (*batch, *moves.shape[-3:]))
        first = np.broadcast_to(first.reshape(k) if first.size == k else first, (*batch, k))
        return first.reshape(-1, k), moves.reshape(-1, *moves.shape[-3:])

    def _shaped(self, first: Array, pairs: Array, of_label: list[Array]) -> list[Array]:
        batch = self.shape[:-1]
        pairs = pairs.reshape(*batch, *pairs.shape[1:]) if len(pairs) > 1 else pairs[0]
        return [
            summed_to(first.T.reshape(*batch, -1), of_label[0].shape),
            summed_to(pairs, of_label[1].shape),
        ]

    def _extended(
        self, log_lik: Array, of_label: list[Array], strays: Strays | None
    ) -> tuple[Array, Array, Array, Array]:
        """The chain with any stray state, its densities over the largest, and the log of that."""
        (first, moves), k = self.probabilities(of_label), len(log_lik)
        if strays is not None:
            share = strays.enter / (strays.enter + 1 - strays.stay)
            first = np.column_stack([first * (1 - share), np.full(len(first), share)])
            own, moves = moves, np.empty((*moves.shape[:2], k + 1, k + 1))
            moves[..., :k, :k], moves[..., :k, k] = own * (1 - strays.enter), strays.enter
            moves[..., k, :k], moves[..., k, k] = (1 - strays.stay) / k, strays.stay
            log_lik = np.vstack([log_lik, strays.log_density])
        top = log_lik.max(axis=0)
        densities = np.exp(np.maximum(log_lik - top, _LEAST_LOG_RATIO))
        return first, moves, densities.reshape(len(log_lik), -1, self.shape[-1]), top


@dataclass(frozen=True)
class Held:
    """Classes whose probabilities are given. Its total is the Q of EM."""

    weights: Array
    shares: Array
    of_label: list[Array]
    slots_a_unit = 1

    def posterior(self, log_lik: Array, of_label: list[Array], strays: Strays | None) -> Posterior:
        terms = (self.shares * log_lik).sum(axis=0)
        pairs = zip(self.of_label, of_label, strict=True)
        total = sum((own * np.maximum(each, IMPOSSIBLE)).sum() for own, each in pairs)
        terms += total / self.weights.sum()
        return Posterior(terms, self.shares, self.shares, np.ones(len(terms)), self.of_label)

    def expected(self, shares: Array, of_label: list[Array]) -> list[Array]:
        return self.of_label


def _both_ways(
    recursion: Recursion, first: Array, moves: Array, densities: Array
) -> tuple[Array, Array]:
    """What the earlier steps say of each state, and what the later ones do."""
    backward = moves[:, ::-1].swapaxes(-1, -2)
    behind = recursion(np.ones(first.shape), backward, densities[:, :, ::-1])
    return recursion(first, moves, densities), behind[:, :, ::-1]


def _products(before: Array, after: Array, shape: tuple[int, ...]) -> Array:
    """Outer products of (state, series, step) arrays, summed where the moves are the same."""
    if shape[1] > 1:
        return summed_to(np.einsum("ist,jst->stij", before, after), shape)
    if shape[0] == 1:
        return (before.reshape(len(before), -1) @ after.reshape(len(after), -1).T).reshape(shape)
    return np.asarray(before.transpose(1, 0, 2) @ after.transpose(1, 2, 0))[:, None]
