"""Each row's weight, from how surprising it is beside the draws of its own components."""

from typing import NamedTuple

import numpy as np
from pymc.exceptions import TruncationError
from scipy.special import expit, softmax

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.rows import distinct_rows
from pymc_dm.density.cells import as_points
from pymc_dm.density.depth import DEEPEST, DEPTHS, DepthScale, smoothed
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.row_graph import CompiledRows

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


class Depths(NamedTuple):
    """How surprising some rows are under each component."""

    by_component: list[Array]
    # (row, component): the responsibilities, or zeros for a row that none can produce.
    shares: Array
    # The probability that each row is not noise.
    signal: Array
    # (component, depth): the rows' smoothed mass.
    seen: Array


class Ruler(NamedTuple):
    """All that the weight of one row needs to know of the others."""

    # None for a component that cannot be drawn from, whose rows keep their weight.
    scales: list[DepthScale | None]
    seen: Array
    noise: tuple[float, ...]
    # How many draws each kind of row had.
    n_draws: int

    def weights(self, compiled: CompiledRows, rows: Depths, added: float = 0.0) -> RowWeights:
        """`added` is the mass of one row, if these are not among those that were seen."""
        weight, tau = np.zeros((2, len(rows.signal)))
        for scale, seen, depth, share in zip(
            self.scales, self.seen, rows.by_component, rows.shares.T, strict=True
        ):
            if scale is None:
                weight += share
                tau += share
                continue
            log_tau = scale.log_ratio(seen, added)
            found = np.interp(depth, DEPTHS, compiled.weight(log_tau.clip(max=200)))
            # However small a weight is, an absurd value's log-probability could outweigh it.
            weight += share * np.where((depth >= DEEPEST) & (found < 1e-3), 0, found)
            tau += share * np.exp(np.interp(depth, DEPTHS, log_tau).clip(-200, 200))
        is_impossible = rows.shares.sum(axis=1) == 0
        far = float(compiled.weight(np.array([100.0]))[0])
        return RowWeights(
            np.where(is_impossible, 0 if far < 1e-3 else far, weight.clip(0, 1) * rows.signal),
            np.where(is_impossible, 0, rows.signal / tau),
        )


class Weigher:
    """Weighs one set of rows. Its draws depend neither on a seed nor on the order of the rows."""

    def __init__(self, objective: OnRows, like: Ruler | None = None) -> None:
        """With `like`, the rows' surprises are as rough as those that made that ruler."""
        self._objective, self._compiled = objective, objective.compiled
        first, self._kind = distinct_rows(objective.covariates)
        self._first, self._covariates = first, objective.covariates[first]
        self._mass = np.bincount(self._kind, objective.mass)
        is_rough = like is not None and like.n_draws <= _FEWEST_DRAWS
        self.n_draws = like.n_draws if like and is_rough else self._enough_draws()

    def __call__(
        self, x: Array, noise: tuple[float, ...], seen: OnRows | None = None
    ) -> RowWeights:
        """The weights at `x`: of the rows themselves, or of each row `seen`, were it added.

        `noise` is the share and the ends of any uniform layer, which takes its part of a row first.
        """
        ruler, own = self.ruler(x, noise)
        if seen is None:
            return ruler.weights(self._compiled, own)
        added = 1 / self._objective.n_observations
        return ruler.weights(self._compiled, Weigher(seen).measured(x, ruler), added)

    def ruler(self, x: Array, noise: tuple[float, ...]) -> tuple[Ruler, Depths]:
        """The components' scales of depth at `x`, and these rows on them."""
        surprises, shares, pi, drawn = self._surprises(x)
        mass = self._objective.mass * _signal(self._objective, x, noise) / _clear_share(noise)
        scales: list[DepthScale | None] = []
        for k in range(self._objective.n_components):
            expected = np.broadcast_to(
                self._mass[: drawn.shape[1]] * pi[: drawn.shape[1], k], drawn.shape[:2]
            )
            if not (is_sound := np.isfinite(drawn[..., k]) & (expected > 0)).any():
                scales.append(None)
                continue
            expected = expected[is_sound] * (self._mass @ pi[:, k] / expected[is_sound].sum())
            freedom = self._freedom(mass * shares[:, k])
            scales.append(DepthScale.of(drawn[..., k][is_sound], expected, freedom))
        ruler = Ruler(scales, np.zeros(0), noise, self.n_draws)
        own = self._depths(x, ruler, surprises, shares)
        return ruler._replace(seen=own.seen), own

    def measured(self, x: Array, ruler: Ruler) -> Depths:
        """These rows on the scales of others."""
        return self._depths(x, ruler, *self._surprises(x)[:2])

    def _depths(self, x: Array, ruler: Ruler, surprises: Array, shares: Array) -> Depths:
        depths = [
            np.zeros(len(own)) if scale is None else scale.depth(own)
            for scale, own in zip(ruler.scales, surprises.T, strict=True)
        ]
        signal = _signal(self._objective, x, ruler.noise)
        members = shares.T * (self._objective.mass * signal / _clear_share(ruler.noise))
        return Depths(depths, shares, signal, np.array(list(map(smoothed, depths, members))))

    def _surprises(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The rows' surprises and responsibilities; each kind's pi; some (draw, kind) surprises."""
        objective, kinds = self._objective, len(self._covariates)
        m = self.n_draws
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
        # An emptied component's masses would otherwise underflow, and leave it with no scale.
        pi = np.exp(log_pi[self._first].clip(-400)) * (log_pi[self._first] > LOG_ZERO / 2)
        return surprises, shares, pi, np.concatenate(pooled, axis=1)

    def _freedom(self, members: Array) -> float:
        mixture = self._compiled.mixture
        if mixture.kind.dimension is not None:
            return np.inf
        spare = members.sum() * self._objective.n_observations - mixture.coordinates_a_component
        return max(float(spare), _LEAST_FREEDOM)

    def _enough_draws(self) -> int:
        if (kinds := len(self._covariates)) > _MANY_KINDS:
            return _DRAWS_OF_MANY
        # A vector's surprise is a sum over its entries, and has a smoother distribution.
        m = _ENOUGH_DRAWS // (kinds * min(self._objective.points[0].size, 3))
        if (mixture := self._compiled.mixture).is_truncated:
            # The components that are not in use are drawn too.
            m //= min(mixture.values.type.shape[1] // mixture.n_components, 4)
        return int(max(_FEWEST_DRAWS, m))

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


def _clear_share(noise: tuple[float, ...]) -> float:
    return 1 - noise[0] if noise else 1.0
