"""Each row's weight, from how surprising it is beside the draws of its own components."""

from typing import NamedTuple

import numpy as np
from pymc.exceptions import TruncationError
from scipy.special import expit, softmax

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.rows import distinct_rows
from pymc_dm.density.cells import as_points
from pymc_dm.density.depth import DEEPEST, DEPTHS, DepthScale
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.objective.on_rows import OnRows

# Each distinct row of covariates gets this many draws, or more so that there are enough in all.
_FEWEST_DRAWS, _ENOUGH_DRAWS = 16, 20_000
# With more kinds of row than this, their errors average out, and each gets fewer draws.
_MANY_KINDS, _DRAWS_OF_MANY = 30_000, 4
# The most numbers that are drawn at once, and the most surprises that are pooled.
_CHUNK, _MOST_POOLED = 400_000, 100_000
_GRID_SIZE = 400
# With heavier tails than this, gross errors in a small component would keep some weight.
_LEAST_FREEDOM = 12.0


class RowWeights(NamedTuple):
    """For each row, W, and the ratio 1 / tau of the model's rows this surprising to the data's."""

    weight: Array
    ratio: Array


class Weigher:
    """Weighs one set of rows. Its draws depend neither on a seed nor on the order of the rows."""

    def __init__(self, objective: OnRows) -> None:
        self._objective, self._compiled = objective, objective.compiled
        first, self._kind = distinct_rows(objective.covariates)
        self._first, self._covariates = first, objective.covariates[first]
        self._mass = np.bincount(self._kind, objective.mass)

    def __call__(
        self, x: Array, noise: tuple[float, ...], seen: OnRows | None = None
    ) -> RowWeights:
        """The weights at `x`: of the rows themselves, or of each row `seen`, were it added.

        `noise` is the share and the ends of any uniform layer, which takes its part of a row first.
        """
        objective, n = self._objective, self._objective.n_observations
        surprises, shares, pi, drawn = self._surprises(x)
        own = (surprises, shares) if seen is None else Weigher(seen)._surprises(x)[:2]
        signal = _signal(objective, x, noise)
        mass = objective.mass * signal / (1 - noise[0] if noise else 1)
        signal = signal if seen is None else _signal(seen, x, noise)
        weight, tau = np.zeros((2, len(own[0])))
        for k in range(objective.n_components):
            expected = np.broadcast_to(
                self._mass[: drawn.shape[1]] * pi[: drawn.shape[1], k], drawn.shape[:2]
            )
            is_sound = np.isfinite(drawn[..., k]) & (expected > 0)
            if not is_sound.any():
                weight += own[1][:, k]
                tau += own[1][:, k]
                continue
            expected = expected[is_sound] * (self._mass @ pi[:, k] / expected[is_sound].sum())
            members = mass * shares[:, k]
            scale = DepthScale.of(drawn[..., k][is_sound], expected, self._freedom(members))
            log_tau = scale.log_ratio(surprises[:, k], members, 0.0 if seen is None else 1 / n)
            depth = scale.depth(own[0][:, k])
            by_depth = self._compiled.weight(log_tau.clip(max=200))
            found = np.interp(depth, DEPTHS, by_depth)
            # However small a weight is, an absurd value's log-probability could outweigh it.
            weight += own[1][:, k] * np.where((depth >= DEEPEST) & (found < 1e-3), 0, found)
            tau += own[1][:, k] * np.exp(np.interp(depth, DEPTHS, log_tau).clip(-200, 200))
        is_impossible = own[1].sum(axis=1) == 0
        far = float(self._compiled.weight(np.array([100.0]))[0])
        return RowWeights(
            np.where(is_impossible, 0 if far < 1e-3 else far, weight.clip(0, 1) * signal),
            np.where(is_impossible, 0, signal / tau),
        )

    def _surprises(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The rows' surprises and responsibilities; each kind's pi; some (draw, kind) surprises."""
        objective, kinds = self._objective, len(self._covariates)
        # A vector's surprise is a sum over its entries, and has a smoother distribution.
        m = max(_FEWEST_DRAWS, _ENOUGH_DRAWS // (kinds * min(objective.points[0].size, 3)))
        if (mixture := self._compiled.mixture).is_truncated:
            # The components that are not in use are drawn too.
            m = max(
                _FEWEST_DRAWS, m // min(mixture.values.type.shape[1] // mixture.n_components, 4)
            )
        m = _DRAWS_OF_MANY if kinds > _MANY_KINDS else m
        size = max(_CHUNK // (m * objective.n_components * objective.points[0].size), 1)
        means, pooled = [], []
        for start in range(0, kinds, size):
            covariates = self._covariates[start : start + size]
            drawn = self._drawn(x, np.tile(covariates, (m, 1)), start).reshape(
                m, len(covariates), -1
            )
            is_sound = np.isfinite(drawn)
            means.append(np.where(is_sound, drawn, 0).sum(axis=0) / is_sound.sum(axis=0))
            if start * m < _MOST_POOLED:
                # A draw is part of its own mean, and so lies nearer to it than a row does.
                pooled.append((drawn - means[-1]) * (m / (m - 1)))
        mean = np.concatenate(means)
        usual = np.nan_to_num(np.nansum(mean, axis=0) / np.isfinite(mean).sum(axis=0))
        mean = np.where(np.isfinite(mean), mean, usual)
        at, log_pi = objective.model_at(x), objective.log_weights(x)
        log_volume = objective.cells.log_volume.max(axis=1, keepdims=True)
        surprises = np.nan_to_num(log_pi + log_volume - at.log_joint, nan=np.inf) - mean[self._kind]
        shares = np.exp(at.log_responsibility) * ~at.is_impossible[:, None]
        return surprises, shares, np.exp(log_pi[self._first]), np.concatenate(pooled, axis=1)

    def _freedom(self, members: Array) -> float:
        mixture = self._compiled.mixture
        if mixture.kind.dimension is not None:
            return np.inf
        spare = members.sum() * self._objective.n_observations - mixture.coordinates_a_component
        return max(float(spare), _LEAST_FREEDOM)

    def _drawn(self, x: Array, covariates: Array, seed: int) -> Array:
        """(row, component): -log h at a draw; NaN where none can be had."""
        try:
            values = self._compiled.draws(x, covariates, seed)
        except NotImplementedError:
            return self._from_grid(x, covariates, seed)
        except (OverflowError, TruncationError, ValueError):
            # A bad leverage point can have, say, a rate too large to draw from.
            first, kind = distinct_rows(covariates)
            found = np.full((len(covariates), self._objective.n_components), np.nan)
            if len(first) > 1:
                for half in (kind < len(first) // 2, kind >= len(first) // 2):
                    found[half] = self._drawn(x, covariates[half], seed)
            return found
        out = self._compiled.log_probabilities(x, np.nan_to_num(values), covariates)
        return np.where(out.log_joint > LOG_ZERO, out.log_weights - out.log_joint, np.nan)

    def _from_grid(self, x: Array, covariates: Array, seed: int) -> Array:
        """The same for numbers with no random generator, by inverting the density on a grid."""
        objective, mixture = self._objective, self._compiled.mixture
        if mixture.kind.dimension is not None:
            raise UnsupportedModelError(
                f"A robust fit by rows draws from the components of {mixture.name!r}, and one has "
                "no random generator. Give its pm.CustomDist a `random` or a `dist`."
            )
        ranks = np.linspace(0, 1, _GRID_SIZE // 2)
        inner = np.quantile(objective.points, ranks, weights=objective.mass, method="inverted_cdf")
        low, high = inner[[5, -6]].astype(float)
        reach = np.linspace(2 * low - high - 1e-9, 2 * high - low + 1e-9, _GRID_SIZE // 2)
        grid = np.unique(as_points(np.append(inner, reach), discrete=mixture.kind.discrete))
        first, kind = distinct_rows(covariates)
        outs = (
            self._compiled.log_probabilities(x, np.full((len(first), 1), value), covariates[first])
            for value in grid
        )
        log_h = np.nan_to_num([each.log_joint - each.log_weights for each in outs], nan=LOG_ZERO)
        widths = np.gradient(grid) if len(grid) > 1 else np.ones(1)
        running = np.cumsum(softmax(log_h + np.log(widths)[:, None, None], axis=0), axis=0)
        uniform = np.random.default_rng(seed).random((len(kind), objective.n_components))
        index = sum(level[kind] < uniform for level in running[:-1])
        return np.asarray(-log_h[index, kind[:, None], np.arange(objective.n_components)])


def _signal(objective: OnRows, x: Array, noise: tuple[float, ...]) -> Array:
    """The probability that each row came from the model, and not from the layer of noise."""
    if not noise:
        return np.ones(len(objective.mass))
    (share, low, high), cells = noise, objective.cells
    log_f = objective.model_at(x).log_fitted - cells.log_volume.max(axis=1)
    is_inside = (low <= cells.points) & (cells.points <= high) & ~cells.is_point_mass
    return np.where(is_inside, expit(log_f + np.log((1 - share) / share * (high - low))), 1.0)
