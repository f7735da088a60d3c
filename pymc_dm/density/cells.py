"""Cells with a mass, and a linear map from the model's density to them: all that a fit sees."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.smoother import Matrix, Smoother
from pymc_dm.density.support import Support

# Log-probabilities take int64 values and add to them, so larger counts are evaluated here.
LARGEST_COUNT = 2**62


class Sources(NamedTuple):
    """The observations, or a few points with the same moments, as the kernel spreads them."""

    mass: Array
    # (source, cell)
    spread: Matrix


@dataclass(frozen=True)
class Cells:
    """The density estimate g, on the cells where it is positive."""

    values: Array
    mass: Array
    n_observations: int
    # Where the model is evaluated, and (point, component or 1): what turns density into mass.
    points: Array
    log_volume: Array
    # None where each point is a cell.
    smoother: Smoother | None = None
    # None where each observation is in one cell.
    sources: Sources | None = None
    # Added to D.
    baseline: float = 0.0
    # (cell, covariate), where each cell is a row with a distribution of its own.
    covariates: Array | None = None
    # The share of a fixed layer of noise that is added to the model, and its mass in each cell.
    noise: tuple[float, Array] | None = None

    @classmethod
    def of(cls, table: Table, *, discrete: bool, log_volume: Array | None = None) -> "Cells":
        """A cell for each value."""
        return cls(
            table.values,
            table.counts / table.n_observations,
            table.n_observations,
            as_points(table.values, discrete=discrete),
            np.zeros((len(table), 1)) if log_volume is None else log_volume,
            covariates=table.covariates,
        )

    @classmethod
    def at(cls, points: Array) -> "Cells":
        """Cells that serve only to evaluate the model."""
        table = Table(points, np.ones(len(points), dtype=np.int64))
        return cls.of(table, discrete=points.dtype.kind == "i")

    @property
    def counts(self) -> Array:
        """The number of observations in each cell, to the nearest whole one."""
        return np.round(self.mass * self.n_observations).astype(np.int64)

    @property
    def is_point_mass(self) -> Array:
        """A mask of the points at which the log-probability is a mass, and not a density."""
        return np.asarray(self.log_volume.max(axis=1) == 0)


def as_points(values: Array, *, discrete: bool) -> Array:
    """Values in the type that a log-probability takes."""
    if discrete:
        return np.clip(values, -LARGEST_COUNT, LARGEST_COUNT).astype(np.int64)
    return values.astype(np.float64, copy=False)


class Partitioner(Protocol):
    """Ways to share a subsample's values between components.

    A partition is a (value, component) array of shares. A row of zeros leaves that value out,
    which is how a start ignores outliers.
    """

    @property
    def resolution(self) -> float:
        """Partitions that differ in no more mass than this make the same start."""

    @property
    def is_climbed(self) -> bool:
        """Whether its partitions are already the ends of climbs, under all kinds of noise."""

    @property
    def fewest_values(self) -> int:
        """A start that gives a component fewer values than this is not worth its time."""

    def usual_count(self, k: int) -> int:
        """How many partitions, the planned ones first, are worth their time."""

    def planned(self, k: int) -> list[Array]:
        """Partitions that need no seed, the most often useful first."""

    def random(self, k: int, rng: np.random.Generator) -> Array:
        """Clusters around values drawn at random."""

    def halves(self, mass: Array) -> Array:
        """A split in two of the component that has this mass on each value."""


# From the number of refinements so far, the cells, and each component's (point, component) log
# mass at the estimate, to cells with a better quadrature; or None if there are none.
Refine = Callable[[int, Cells, Array], Cells | None]
# As that number, this only moves a local density's points. They keep their error, so a result that
# stays the same has not been checked.
RECENTRE = -1


@dataclass(frozen=True)
class Density:
    """A density estimate, with what the search for its best fit needs."""

    cells: Cells
    # Some of the data's own values that stand for all, for starts and labels.
    subsample: Cells
    partitioner: Partitioner
    # The data that the model cannot produce; None if only a fit can tell.
    impossible: Table | None = None
    refine: Refine | None = None
    # Whether `cells` are only good near the point for which `refine` made them.
    is_local: bool = False
    # Cheaper cells on which to compare starts.
    rough: Cells | None = None
    name: str = "empirical"
    bandwidth: float = 0.0
    # From any values to their (value, cell) shares of the kernel's cells, which are the last ones.
    # A row falls short of one by what lands where there are no data.
    spread: Callable[[Array], Matrix] | None = None
    # Where the model can put mass, if that had to be found out.
    support: Support | None = None
    # If the bandwidth is to follow a pilot fit: from some values, and their (value, component)
    # counts under that fit, and any noise, to the estimate with that bandwidth.
    piloted: Callable[[Array, Array, tuple[float, ...]], "Density"] | None = None
    # The `density` argument that makes this estimate again, if the user's would not.
    option: Any = None
