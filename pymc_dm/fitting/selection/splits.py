"""Split, select, estimate: one random split of the data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Group
from pymc_dm.data.rows import tabulate_rows
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table
from pymc_dm.fitting.selection.each_k import KFit, KSearch
from pymc_dm.solver.search import refit

# NumPy draws from no larger a hypergeometric distribution.
_LARGEST_URN = 10**9


class Split(NamedTuple):
    """What one split found."""

    # These two are by order.
    divergence: Array
    gdic: Array
    # The chosen order's fit to the other half.
    x: Array

    @classmethod
    def of(cls, k_search: KSearch, groups: list[Group], k_fits: list[KFit]) -> "Split":
        """The scores on some data, with the chosen order's fit to the same."""
        n = sum(each.table.n_observations for each in groups)
        gdic = np.array([each.value for each in k_fits]) + k_search.penalties(n)
        return cls(np.array([each.divergence for each in k_fits]), gdic, k_fits[gdic.argmin()].x)

    @property
    def choice(self) -> int:
        """The index of the chosen order. A tie goes to the smaller."""
        return int(self.gdic.argmin())


@dataclass(frozen=True)
class Splitter:
    """Maps a seed to its split. It gives the same answer in any process."""

    k_search: KSearch
    # These two are by order. Only rows are split from their samples.
    groups: list[list[Group]]
    samples: list[list[Sample]] | None
    # Each order's best fit to the whole table, which is near its best fit to any half.
    starts: list[Array]

    def __call__(self, seed: int) -> Split:
        k_search, rng = self.k_search, np.random.default_rng(seed)
        first, second = self._halves(rng)
        split = Split.of(k_search, first[0], list(k_search.climb(first, self.starts, 0, rng)))
        compiled, candidate = (
            k_search.specs[split.choice].compiled,
            k_search.candidates[split.choice],
        )
        with compiled.in_use():
            problem = candidate.prepare(compiled, second[split.choice], None)
            solution = refit(problem, split.x, maxiter=200, holds_bandwidth=False)
            return split._replace(x=solution.run.at.x)

    def _halves(self, rng: np.random.Generator) -> list[list[list[Group]]]:
        """For each half, each order's groups. All the orders get the same observations."""
        if self.samples is None:
            (group,) = self.groups[0]
            return [
                [[group._replace(table=t)]] * len(self.groups) for t in halves(group.table, rng)
            ]
        by_sample = [
            dealt(np.ones(len(e.values), np.int64) if e.frequencies is None else e.frequencies, rng)
            for e in self.samples[0]
        ]
        return [
            [
                [
                    group._replace(table=tabulate_rows(replace(sample, frequencies=counts[side])))
                    for group, sample, counts in zip(groups, samples, by_sample, strict=True)
                ]
                for groups, samples in zip(self.groups, self.samples, strict=True)
            ]
            for side in (0, 1)
        ]


def halves(table: Table, rng: np.random.Generator) -> tuple[Table, Table]:
    """Deal the observations into two tables at random, without expanding the frequencies."""
    first, second = dealt(table.counts, rng)
    return table.recounted(first), table.recounted(second)


def dealt(counts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    n = int(counts.sum())
    if n < _LARGEST_URN:
        first = rng.multivariate_hypergeometric(counts, n // 2)
    else:
        # A coin for each observation: the sizes then differ by a few parts in 100,000.
        first = rng.binomial(counts, 0.5)
    return first, counts - first
