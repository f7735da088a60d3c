"""Binds a compiled model to one table: its density estimate, its scales and a first point."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import RECENTRE, Cells, Density
from pymc_dm.density.choice import DensityOption, estimate_density
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.checks import check_weights, no_valid_point
from pymc_dm.objective.graph import CompiledObjective
from pymc_dm.objective.on_cells import Objective
from pymc_dm.objective.scales import Scales
from pymc_dm.objective.support import find_support
from pymc_dm.solver import labels
from pymc_dm.solver.collapse import collapsed_components
from pymc_dm.solver.scaling import around, find_base_point, scaled_to_data
from pymc_dm.solver.starts.from_partitions import Starter


class Starts(Protocol):
    """A source of starting points: see `Starter`."""

    def from_data(
        self,
        count: int | None,
        *,
        symmetric: bool,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> list[Array]: ...

    def rearranged(self, x: Array) -> list[Array]: ...


@dataclass(frozen=True)
class Problem:
    """One model and one data set."""

    mixture: Mixture
    table: Table
    density: Density
    objective: Objective
    # The same function on the density's subsample, and a valid point from which to fit partitions.
    subsample: Objective
    base_point: Evaluation
    # Prepares the problem of `mixture.flattened`, which only a search and the label rule need.
    flattened: Callable[[], "Problem"] | None = field(default=None, kw_only=True)

    @property
    def groups(self) -> list["Problem"]:
        """The problem of each table."""
        return [self]

    def near(self, x: Array, *, roughly: bool = False) -> tuple[Objective, Evaluation]:
        """The objective made ready for steps from `x`, and D there."""
        is_costly = self.density.is_local or self.density.rough is not None
        return around(self.objective_for(x, roughly), x, self.subsample if is_costly else None)

    def checked_near(self, x: Array) -> Objective:
        """The objective made ready for steps from a point of the user's."""
        for group in self.groups:
            if not np.isnan(group.subsample.model_at(x).log_joint).any():
                check_weights(group.mixture, x)
        return self.near(x)[0]

    def rough_value(self, x: Array) -> float:
        """D at `x`, closely enough to rank starts."""
        return self.objective_for(x, roughly=True).divergence(x).value

    def objective_for(self, x: Array, roughly: bool) -> Objective:
        """The objective on cells that are good near `x`."""
        density, objective = self.density, self.objective
        if roughly and density.rough is not None:
            objective = objective.on(density.rough)
        if density.is_local and density.refine is not None:
            objective = self.subsample
            # The first points are placed from the data, and the next from the model on those.
            for _ in range(2):
                log_mass = objective.log_mass_at_points(x)
                cells = density.refine(RECENTRE, objective.cells, log_mass)
                objective = objective.on(cells or density.cells)
        return objective

    def starter(self) -> Starts:
        return self.partition_fitter()

    def partition_fitter(self) -> Starter:
        return Starter(self.subsample, self.base_point, self.density.partitioner, self.rough_value)

    def is_symmetric(self) -> bool:
        """Whether the components are plainly interchangeable."""
        return labels.is_symmetric(self.mixture, self.subsample, self.base_point.x)

    def exchanges(self) -> Iterator[tuple[Mixture, Objective]]:
        """Each set of groups that might be relabelled by itself, as a mixture and its subsample."""
        yield self.mixture, self.subsample

    def labelled(self, x: Array) -> Array:
        """The same densities, with their components in the order that the label rule gives."""
        x = x if self.flattened is None else self.flattened().labelled(x)
        for mixture, subsample in self.exchanges():
            x = labels.label(mixture, around(subsample, x)[0], x)
        return x

    def aligned(self, x: Array, reference: Array) -> Array:
        """The same densities, with their components in the order that they have at `reference`."""
        x = x if self.flattened is None else self.flattened().aligned(x, reference)
        for mixture, subsample in self.exchanges():
            x = labels.aligned(mixture, subsample, x, reference)
        return x

    def collapsed(self, x: Array) -> Array:
        """A mask of the components that have narrowed onto next to no values."""
        if self.mixture.kind.discrete:
            return np.zeros(self.mixture.n_components, dtype=bool)
        return collapsed_components(self.subsample, x, self.mixture.weights(x)[0])


@dataclass(frozen=True)
class CompiledVariable:
    """A compiled model and divergence, with the choice of density estimate."""

    mixture: Mixture
    function: CompiledObjective
    density: DensityOption
    is_likelihood: bool
    flattened: "CompiledVariable | None" = None

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        compile_one: Callable[[Mixture], CompiledObjective],
        density: DensityOption,
        is_likelihood: bool,
    ) -> "CompiledVariable":
        """Compile a mixture, and its flattened form if it has one."""
        rest = compile_one, density, is_likelihood
        flattened = None if mixture.flattened is None else cls.of(mixture.flattened, *rest)
        return cls(mixture, compile_one(mixture), density, is_likelihood, flattened)

    def prepare(self, table: Table, initial: Array | None = None) -> Problem:
        """Make the problem for these data. `initial` is a point known to be worth trying."""
        mixture, discrete = self.mixture, self.mixture.kind.discrete
        initial = mixture.parameters.initial_vector() if initial is None else initial
        check_weights(mixture, initial)
        scales = Scales.standard(len(initial)).with_kinks(
            mixture.kinked_coordinates, table.n_observations, is_smoothed=not self.is_likelihood
        )
        rough = Objective(self.function, Cells.of(_outline(table), discrete=discrete), scales)
        base_point = find_base_point(rough, initial, mixture.used_coordinates)
        if base_point is None:
            raise no_valid_point(mixture, rough, initial)
        if not discrete:
            movable = mixture.used_coordinates & ~mixture.weight_coordinates
            base_point = scaled_to_data(rough, base_point, movable, *table.centre_and_spread())

        support = partial(find_support, self.function, base_point, table, mixture.name)
        density = estimate_density(
            table,
            self.density,
            partial(support, discrete=discrete),
            is_discrete=discrete,
            likelihood=self.is_likelihood,
        )
        objective = Objective(self.function, density.cells, base_point.scales)
        subsample = objective.on(density.subsample)
        problem = Problem(
            mixture, table, density, objective, subsample, subsample.model_at(base_point.x)
        )
        if self.flattened is None:
            return problem
        inner = replace(self.flattened, density=self.density)
        return replace(problem, flattened=cache(partial(inner.prepare, table, initial)))


def _outline(table: Table) -> Table:
    """A few of the values, and the two extremes, which are the likeliest to be impossible."""
    if len(table) <= 300:
        return table
    rank = (np.cumsum(table.counts) - 1) * (200 / table.n_observations) // 1
    rank[[0, -1]] = -1
    return table.grouped(rank)
