"""Turns partitions of the cells into starting points, whatever the parametrisation."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, compress, islice, permutations, zip_longest
from operator import itemgetter

import numpy as np
import scipy

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.density.cells import Partitioner
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.lowest import lowest
from pymc_dm.optimise.newton import minimise
from pymc_dm.solver.budget import FEWEST_PARTITIONS
from pymc_dm.solver.starts.screen import Screen


def robust_responsibilities(at: Evaluation, mass: Array) -> Array:
    """(value, component): the responsibilities, less what the fit ignores."""
    shares = np.minimum(at.omega.clip(0) / mass[:, None], np.exp(at.log_responsibility))
    return np.asarray(np.nan_to_num(shares))


@dataclass(frozen=True)
class Starter:
    """Makes starts by fitting partitions of a subsample of the data."""

    subsample: Objective
    base_point: Evaluation
    partitioner: Partitioner
    # D at a point, which ranks the starts.
    judge: Callable[[Array], float]
    # Whether to hand a component to the values that the best fit ignores.
    tries_the_ignored: bool = False
    screen: Screen | None = None
    # The starts made so far, by their partitions.
    _made: dict[bytes, Array] = field(default_factory=dict, init=False)

    def from_data(
        self,
        count: int | None,
        *,
        symmetric: bool,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> list[Array]:
        """Up to `count` starts, the best first, or as many as the model calls for if None.

        Unless the components are interchangeable, it matters which one gets which cluster, and
        each partition is tried in several orders.
        """
        k = self.base_point.log_joint.shape[1]
        if (screen := self.screen) is not None:
            screen.partitions = screen.partitions or self._distinct_partitions(
                k, self.partitioner.usual_count(k), deepcopy(rng), exactly=False
            )
            if (screened := self._screened(screen.partitions)) is not None:
                return screened
        n_partitions = (
            self.partitioner.usual_count(k) if count is None else max(count, FEWEST_PARTITIONS)
        )
        by_partition = []
        for shares in self._distinct_partitions(k, n_partitions, rng, exactly=count is not None):
            orders = (
                [np.arange(k)] if symmetric else _orders(self.subsample, self.base_point, shares)
            )
            starts = [self._remembered(shares[:, order]) for order in orders]
            by_partition.append(sorted(((self.judge(x), x) for x in starts), key=itemgetter(0))[:2])
            report(by_partition[-1][0][0])
        by_partition.sort(key=lambda judged: judged[0][0])
        return [each[1] for each in chain(*zip_longest(*by_partition)) if each is not None][:count]

    def rearranged(self, x: Array) -> list[Array]:
        """Starts near the best minimum so far, for when it has wasted a component."""
        if self.base_point.log_joint.shape[1] < 3 and not self.tries_the_ignored:
            return []
        shares = robust_responsibilities(self.subsample.divergence(x), self.subsample.mass)
        partitions = list(self._rearrangements(shares))
        screened = self._screened(partitions)
        return list(map(self.fitted_to, partitions)) if screened is None else screened

    def _on_screen(self, screen: Screen) -> "Starter":
        base_point = screen.objective.model_at(self.base_point.x)
        return replace(self, subsample=screen.objective, base_point=base_point)

    def pieces(self, is_ignored: Array, levels: Sequence[float] = (0.5,)) -> list[Array]:
        """Shares for one more component: all of the masked values, and some from either end."""
        halves = self.partitioner.halves(self.subsample.mass * is_ignored).T
        sides = [(each > level) & is_ignored for level in levels for each in halves]
        return list(
            {each.tobytes(): each * 1.0 for each in (is_ignored, *sides) if each.any()}.values()
        )

    def fitted_to(self, shares: Array, stages: Sequence[Array] = ()) -> Array:
        """One weighted likelihood step, left rough so that no parameter runs off to a boundary.

        `stages` are masks of coordinates that are known to be best fitted in turn.
        """
        at, possible, objective = self.base_point, None, self._spanning(shares)
        # A value that underflows at the base point can become possible as the fit moves.
        for _ in range(5):
            if possible is not None and np.array_equal(possible, at.log_joint > LOG_ZERO):
                break
            possible = at.log_joint > LOG_ZERO
            omega = objective.mass[:, None] * _within_support(shares, possible)
            if not omega.any():
                break
            omega /= omega.sum()
            sizes = omega.sum(axis=0)
            tol = 0.05 * float(np.sqrt(sizes[sizes > 0].min()))
            fewer, omega = objective.condensed(omega)
            loss = partial(fewer.weighted_loss, omega=omega)
            # Locations first, or each scale would have to grow to reach its cluster.
            x = minimise(loss, at.x, free=at.scales.is_linear, tol=tol, maxiter=3)
            for free in stages:
                x = minimise(loss, x, free=free, tol=tol, maxiter=30)
            for free in fewer.stages:
                x = lowest(fewer, loss, x, tol=tol, free=free)
            at = objective.model_at(lowest(fewer, loss, x, tol=tol, until=self._is_collapsing))
        return at.x

    def _remembered(self, shares: Array) -> Array:
        if (key := shares.tobytes()) not in self._made:
            self._made[key] = self.fitted_to(shares)
        return self._made[key]

    def _screened(self, partitions: list[Array]) -> list[Array] | None:
        """Starts at the best ends of the screen; None if that cannot stand for the model."""
        screen = self.screen
        if screen is None or not partitions or (places := screen.best(partitions)) is None:
            return None
        finer = self._on_screen(screen)
        starts = [finer.fitted_to(screen.shares(each), screen.stages) for each in places]
        return None if any(map(screen.is_missed, places, starts)) else starts

    def _is_collapsing(self, at: Evaluation) -> bool:
        """A cell with many times the whole mass shows a component on its way to no width at all."""
        return bool(at.log_fitted.max() > max(4, self.base_point.log_fitted.max() + 6))

    def _spanning(self, shares: Array) -> Objective:
        """The subsample, with scales that let a location cross a partition's values in one step."""
        scales, points = self.subsample.scales, self.subsample.points[shares.any(axis=1)]
        if not scales.is_linear.any() or not len(points):
            return self.subsample
        span = np.clip(np.ptp(points, axis=0).max(), scales.unit, 1e12 * scales.unit)
        return self.subsample.rescaled(
            scales._replace(unit=np.where(scales.is_linear, span, scales.unit))
        )

    def _distinct_partitions(
        self, k: int, count: int, rng: np.random.Generator, *, exactly: bool
    ) -> list[Array]:
        drawn = (self.partitioner.random(k, rng) for _ in range(count))
        every = list(islice(chain(self.partitioner.planned(k), drawn), count))
        return (
            every if exactly else _distinct(every, self.subsample.mass, self.partitioner.resolution)
        )

    def _rearrangements(self, shares: Array) -> Iterator[Array]:
        """Variations on a fit's own shares: take one component away, and split another with it."""
        mass = self.subsample.mass
        k, weighted = shares.shape[1], shares * mass[:, None]
        sizes = weighted.sum(axis=0)
        profiles = np.sqrt(weighted / (sizes + 1e-300))
        likeness = profiles.T @ profiles - np.eye(k)
        is_ignored = shares.sum(axis=1) < 0.2
        has_ignored = (
            self.tries_the_ignored and mass @ is_ignored * self.subsample.n_observations >= 3
        )
        if has_ignored:
            # A group whose own parameters have gone astray is ignored whole, and has no gradient.
            yield shares + 0.02 / k * is_ignored[:, None]
        pieces = self.pieces(is_ignored) if has_ignored else []
        pieces = [each for each in pieces if each.sum() >= self.partitioner.fewest_values]
        # The lightest component, and the one that is most like another.
        for spare in {int(sizes.argmin()), int(likeness.max(axis=1).argmax())}:
            merged = shares.copy()
            heir = int(likeness[spare].argmax())
            merged[:, heir] += shares[:, spare] * (likeness[spare, heir] > 0.3)
            for own in pieces:
                moved = shares.copy()
                moved[:, heir] += shares[:, spare]
                moved[:, spare] = own
                yield moved
            for split in np.flatnonzero((np.arange(k) != spare) & (sizes > 0) & (k > 2)):
                halves = self.partitioner.halves(mass * merged[:, split])
                moved = merged.copy()
                moved[:, [int(split), spare]] = merged[:, [split]] * halves
                yield moved


def _distinct(partitions: list[Array], mass: Array, resolution: float) -> list[Array]:
    """Those whose clusters differ from each earlier one's by more than this mass in all."""
    # Any weighted sum of each cluster shows cheaply that most pairs are far apart.
    sums = np.array([mass * np.cos(np.arange(len(mass))) @ each for each in partitions])
    kept: list[int] = []
    for place, shares in enumerate(partitions):
        at_least = _gap(np.abs(sums[kept][:, None] - sums[place, :, None]))
        near = (partitions[each] for each in compress(kept, at_least <= resolution + 1e-12))
        apart = (scipy.spatial.distance.cdist(shares.T, e.T, "cityblock", w=mass) for e in near)
        if all(_gap(each) > resolution for each in apart):
            kept.append(place)
    return [partitions[each] for each in kept]


def _gap(apart: Array) -> Array:
    """From (..., cluster, other cluster) distances, the total to the nearest on the other side."""
    return np.asarray(np.maximum(*(apart.min(axis=each).sum(axis=-1) for each in (-1, -2))))


def _orders(objective: Objective, base_point: Evaluation, shares: Array) -> list[Array]:
    """Ways to hand a partition's clusters to the components: all, while they are few."""
    k = shares.shape[1]
    if k <= 3:
        return [np.array(order) for order in permutations(range(k))]
    mass, left_to_right = objective.mass, np.arange(k)
    responsibility = mass[:, None] * np.exp(base_point.log_responsibility)
    sizes = responsibility.sum(axis=0)
    locations = np.arange(len(mass)) @ responsibility / (sizes + 1e-300)
    orders = [
        left_to_right[::-1],
        np.argsort(mass @ shares)[np.argsort(np.argsort(sizes))],
        np.argsort(np.argsort(locations)),
        # A point mass at zero can be anywhere in the list.
        *(np.insert(left_to_right[1:], place, 0) for place in range(k)),
    ]
    return list(np.unique(orders, axis=0))


def _within_support(shares: Array, possible: Array) -> Array:
    """Pass on each share that its component cannot produce to the components that can."""
    refused = (shares * ~possible).sum(axis=1, keepdims=True)
    return possible * (shares + refused / np.maximum(possible.sum(axis=1, keepdims=True), 1))


def grown(starter: Starter, shares: Array) -> Iterator[Array]:
    """Partitions with one more component: each one split, and one for what the fit left out."""
    mass = starter.subsample.mass
    sizes = mass @ shares
    for split in np.argsort(-sizes)[: np.count_nonzero(sizes)]:
        more = np.column_stack([shares, shares[:, split]])
        more[:, [int(split), -1]] *= starter.partitioner.halves(mass * shares[:, split])
        yield more
    left_out = (1 - shares.sum(axis=1)).clip(0)
    if (left_out > 0.5).any():
        yield np.column_stack([shares, left_out * (left_out > 0.5)])
