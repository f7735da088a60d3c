"""Several groups' cells, laid end to end as those of one joint distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.cells import Cells


@dataclass(frozen=True)
class GroupedCells(Cells):
    """Each cell's mass is its share of all the observations. Its value is its group's place.

    `points` has only each point's first entry, and `smoother` is that of any one group.
    """

    parts: tuple[Cells, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence[Cells]) -> "GroupedCells":
        n = sum(each.n_observations for each in parts)
        points = np.concatenate([each.points.reshape(len(each.points), -1)[:, 0] for each in parts])
        return cls(
            values=np.repeat(np.arange(len(parts)), [len(each.mass) for each in parts]),
            mass=np.concatenate([each.mass * (each.n_observations / n) for each in parts]),
            n_observations=n,
            points=points,
            log_volume=np.zeros((len(points), 1)),
            smoother=next((each.smoother for each in parts if each.smoother is not None), None),
            parts=tuple(parts),
        )

    @property
    def shares(self) -> Array:
        """Each group's share of the observations."""
        return np.array([each.n_observations for each in self.parts]) / self.n_observations

    @property
    def rows(self) -> list[slice]:
        """Where each group's cells are."""
        return end_to_end([len(each.mass) for each in self.parts])

    def deviations(self, by_cell: Array) -> tuple[Array, Array]:
        """Each group is centred by itself, since the groups' sizes are not random."""
        found = [
            each.deviations(by_cell[at]) for each, at in zip(self.parts, self.rows, strict=True)
        ]
        masses = [mass * share for (_, mass), share in zip(found, self.shares, strict=True)]
        return np.concatenate([each for each, _ in found]), np.concatenate(masses)


def end_to_end(lengths: Sequence[int]) -> list[slice]:
    """The places of arrays with these lengths in their concatenation."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]
