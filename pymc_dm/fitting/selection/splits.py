"""Split, select, estimate: one random split of the data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Group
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
    def of(cls, k_search: KSearch, table: Table, k_fits: list[KFit]) -> "Split":
        """The scores on one table, with the chosen order's fit to the same."""
        divergence = np.array([each.value for each in k_fits])
        gdic = divergence + k_search.penalties(table.n_observations)
        return cls(divergence, gdic, k_fits[gdic.argmin()].x)

    @property
    def choice(self) -> int:
        """The index of the chosen order. A tie goes to the smaller."""
        return int(self.gdic.argmin())


@dataclass(frozen=True)
class Splitter:
    """Maps a seed to its split. It gives the same answer in any process."""

    k_search: KSearch
    group: Group
    # Each order's best fit to the whole table, which is near its best fit to any half.
    starts: list[Array]

    def __call__(self, seed: int) -> Split:
        k_search, group, rng = self.k_search, self.group, np.random.default_rng(seed)
        first, second = halves(group.table, rng)
        k_fits = list(k_search.climb(group._replace(table=first), self.starts, 0, rng))
        split = Split.of(k_search, first, k_fits)
        compiled, candidate = (
            k_search.specs[split.choice].compiled,
            k_search.candidates[split.choice],
        )
        with compiled.in_use():
            solution = refit(
                candidate.prepare(compiled, group._replace(table=second), None),
                split.x,
                maxiter=200,
            )
        return split._replace(x=solution.run.at.x)


def halves(table: Table, rng: np.random.Generator) -> tuple[Table, Table]:
    """Deal the observations into two tables at random, without expanding the frequencies."""
    n = table.n_observations
    if n < _LARGEST_URN:
        first = rng.multivariate_hypergeometric(table.counts, n // 2)
    else:
        # A coin for each observation: the sizes then differ by a few parts in 100,000.
        first = rng.binomial(table.counts, 0.5)
    second = table.counts - first
    return Table(table.values, first)[first > 0], Table(table.values, second)[second > 0]
