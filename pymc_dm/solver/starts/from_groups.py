"""Starts for several groups, made from what each group looks like when it is fitted alone."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.model.symmetry import Permutation, neighbours
from pymc_dm.objective.base import Objective
from pymc_dm.objective.group_sum import stacked
from pymc_dm.solver.budget import LARGEST_GROUPS, REPAIR_ROUNDS, Budget
from pymc_dm.solver.multistart import Multistart, best_of
from pymc_dm.solver.part import Part
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.starts.trial import try_starts


class _Alone(NamedTuple):
    """The best fit of one table by itself."""

    x: Array
    # Its components in order of location, and of weight; as they are, unless interchangeable.
    orders: tuple[Array, Array]


class GroupedStarter:
    """Hands each group's clusters to the components in a few consistent ways, then repairs."""

    screen = None

    def __init__(self, whole: Problem) -> None:
        self._whole, self._groups, self._masks = whole, whole.parts, whole.masks
        self._is_shared = self._masks.sum(axis=0) > 1
        # Each group's ways to share its subsample between its components.
        self._shares: list[list[Array]] = [[] for _ in self._groups]

    def from_data(
        self,
        count: int | None,
        *,
        symmetric: bool,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> list[Array]:
        """Up to `count` starts, the best first. Each group has a symmetry of its own."""
        whole, fit_alone = self._whole, partial(_alone, count=count, rng=rng, report=report)
        fits = [fit_alone(group) for group in self._groups]
        largest = np.argsort([-each.table.n_observations for each in self._groups], kind="stable")
        starts = [self._patched(fits, [*largest[::-1], each]) for each in largest[:LARGEST_GROUPS]]
        if self._is_shared.any():
            pools = whole.pools()
            distinct = {id(each): each.parts[0] for each in pools if each is not None}
            pooled = {key: fit_alone(each) for key, each in distinct.items()}
            for group, fit, pool, ways in zip(self._groups, fits, pools, self._shares, strict=True):
                ways += _ordered_shares(group.subsample, fit, 1.0)
                if pool is None:
                    ways += ways
                else:
                    share = group.table.n_observations / pool.n_observations
                    ways += _ordered_shares(
                        pool.parts[0].subsample.on(group.density.subsample), pooled[id(pool)], share
                    )
            starts += map(whole.partition_fitter().fitted_to, self._partitions())
        distinct_starts = {x.tobytes(): x for x in starts}
        return sorted(distinct_starts.values(), key=whole.rough_value)[:count]

    def rearranged(self, x: Array) -> list[Array]:
        """A start in which each group's own parameters make the best of the shared ones."""
        starts: list[Array] = []
        for _ in range(REPAIR_ROUNDS if self._is_shared.any() else 0):
            repaired = x.copy()
            for group, mask, ways in zip(self._groups, self._masks, self._shares, strict=True):
                if (own := mask & ~self._is_shared).any():
                    repaired[own] = _repaired(group, x, own, ways)
            if np.array_equal(repaired, x):
                break
            x = best_of(Multistart(self._whole, Budget()).short_runs([repaired])).run.at.x
            starts = [x]
        return starts

    def _patched(self, fits: Sequence[_Alone], order: Sequence[int]) -> Array:
        """Each coordinate as the last of these groups to use it would have it."""
        x = self._whole.base_point.x.copy()
        for index in order:
            x[self._masks[index]] = fits[index].x[self._masks[index]]
        return x

    def _partitions(self) -> Iterable[Array]:
        return {
            each.tobytes(): each for each in map(stacked, zip(*self._shares, strict=True))
        }.values()


def _alone(
    group: Part, count: int | None, rng: np.random.Generator, report: Callable[[float], None]
) -> _Alone:
    x, free, symmetric = (
        group.base_point.x.copy(),
        group.mixture.used_coordinates,
        Problem.of([group]).is_symmetric(),
    )
    small = Problem.of([group.restricted(x, free)])
    best = best_of(
        try_starts(
            Multistart(small, Budget(starts=count)),
            small.partition_fitter(),
            [],
            rng,
            lambda: symmetric,
        )
    )
    report(best.run.at.value)
    x[free] = best.run.at.x
    if not symmetric:
        return _Alone(x, (np.arange(group.mixture.n_components),) * 2)
    cells = group.subsample
    mass = _shares(group.subsample, x, 1.0) * cells.mass[:, None]
    rank = np.cumsum(cells.mass) @ mass / (mass.sum(axis=0) + 1e-300)
    return _Alone(x, (np.argsort(rank), np.argsort(group.mixture.weights(x)[0])))


def _ordered_shares(subsample: Objective, fit: _Alone, share: float) -> list[Array]:
    return [_shares(subsample, fit.x, share)[:, order] for order in fit.orders]


def _shares(subsample: Objective, x: Array, share: float) -> Array:
    """The responsibilities, less for values far more common than a fit to `1 / share` as many."""
    at = subsample.model_at(x)
    weight = np.minimum(3 * np.exp(at.log_fitted) / (share * subsample.mass), 1)
    return np.nan_to_num(weight[:, None] * np.exp(at.log_responsibility))


def _repaired(group: Part, x: Array, own: Array, ways: list[Array]) -> Array:
    """The best values of the masked coordinates, with the others as in `x`."""
    small = Problem.of([group.restricted(np.where(own, group.base_point.x, x), own)])
    if not small.base_point.value < np.inf:
        return x[own]
    tried = [ways[0][:, order] for order in _orders(group.mixture.n_components)] + ways[1:]
    starts = map(
        small.partition_fitter().fitted_to, {each.tobytes(): each for each in tried}.values()
    )
    current, *others = Multistart(small, Budget()).short_runs([x[own], *starts])
    best, n = best_of(others), group.table.n_observations
    is_better = (
        best.rank < current.rank and abs(best.run.at.value - current.run.at.value) * n > 0.01
    )
    return best.run.at.x if is_better else x[own]


def _orders(k: int) -> list[Permutation]:
    """All the orders while they are few, and else the swaps of two."""
    return list(permutations(range(k))) if k <= 3 else neighbours(tuple(range(k)))
