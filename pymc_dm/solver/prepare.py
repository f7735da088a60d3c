"""Binds a compiled model to its data: the density estimates, the scales and a first point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import is_not

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Group
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table, tabulate
from pymc_dm.density.cells import Cells
from pymc_dm.density.choice import DensityOption, estimate_density
from pymc_dm.density.options import KDE, PilotKDE
from pymc_dm.divergences.base import Divergence, empty_cell_cost
from pymc_dm.divergences.resolve import is_likelihood, log_form
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.checks import check_weights, no_valid_point
from pymc_dm.objective.graph import CompiledObjective
from pymc_dm.objective.group_sum import moving_coordinates
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.row_graph import CompiledRows
from pymc_dm.objective.scales import Scales
from pymc_dm.objective.support import find_support
from pymc_dm.solver.decorrelation import independent_axes, needs_axes
from pymc_dm.solver.multistart import Solution
from pymc_dm.solver.part import Part
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.row_part import row_part
from pymc_dm.solver.scaling import find_base_point, scaled_to_data


@dataclass(frozen=True)
class CompiledVariable:
    """An observed variable's mixture with a divergence. Each function is compiled on demand."""

    mixture: Mixture
    on_cells: Callable[[], CompiledObjective]
    on_rows: Callable[[], CompiledRows]
    is_likelihood: bool
    flattened: "CompiledVariable | None" = None

    @classmethod
    def of(cls, mixture: Mixture, divergence: Divergence, backend: str) -> "CompiledVariable":
        """The same for a mixture, and for its flattened form if it has one."""
        form, inner = log_form(divergence), mixture.flattened
        empty_cost = empty_cell_cost(divergence, form)
        return cls(
            mixture,
            cache(partial(CompiledObjective, mixture, form, empty_cost, backend)),
            cache(partial(CompiledRows, mixture, form, backend)),
            is_likelihood(divergence),
            None if inner is None else cls.of(inner, divergence, backend),
        )

    @property
    def function(self) -> CompiledObjective:
        return self.on_cells()

    def of_group(self, group: Group, initial: Array) -> "CompiledVariable":
        """The same, bound to one of its groups."""
        function = self.function.given(group.inputs)
        mask = moving_coordinates(self.mixture, function, group.table, initial)
        mixture = self.mixture.of_group(group.label, group.inputs).moved_by(mask)
        return replace(self, mixture=mixture, on_cells=lambda: function, flattened=None)

    def first(self, k: int) -> "CompiledVariable":
        """The same with only its first k components, to be fitted by rows."""
        function = self.on_rows().first(k)
        return replace(self, mixture=function.mixture, on_rows=lambda: function, flattened=None)

    def part(
        self, table: Table, option: DensityOption, initial: Array, *, is_near: bool = False
    ) -> Part:
        """Bind it to one table. If `is_near`, then `initial` is known to fit that roughly."""
        if option == "rows":
            return row_part(
                self.on_rows(), table, initial, is_likelihood=self.is_likelihood, is_near=is_near
            )
        mixture, discrete = self.mixture, self.mixture.kind.discrete
        check_weights(mixture, initial)
        scales = Scales.standard(len(initial)).with_kinks(
            mixture.kinked_coordinates, table.n_observations, is_smoothed=not self.is_likelihood
        )
        rough = OnCells(self.function, Cells.of(_outline(table), discrete=discrete), scales)
        base_point = find_base_point(rough, initial, mixture.used_coordinates)
        if base_point is None:
            raise no_valid_point(mixture, rough, initial)
        if not discrete:
            movable = mixture.used_coordinates & ~mixture.weight_coordinates
            base_point = scaled_to_data(rough, base_point, movable, *table.centre_and_spread())

        support = partial(
            find_support, self.function, base_point, table, mixture.name, discrete=discrete
        )
        density = estimate_density(
            table, option, support, is_discrete=discrete, likelihood=self.is_likelihood
        )
        objective = OnCells(self.function, density.cells, base_point.scales)
        is_auto = (option == "auto" or isinstance(option, PilotKDE)) and not self.is_likelihood
        return Part.of(
            mixture, table, density, objective, base_point.x, is_chosen_by_evidence=is_auto
        )


def prepare(
    variables: Sequence[CompiledVariable],
    groups: Sequence[Group],
    initial: Array | None = None,
    *,
    is_near: bool = False,
) -> Problem:
    """The problem for these groups. `initial` is a point known to be worth trying.

    If `is_near`, it fits them roughly, and no start will be made from the data.
    """
    first = variables[0]
    initial = first.mixture.parameters.initial_vector() if initial is None else initial
    bound = [
        variables[each.variable].of_group(each, initial)
        if each.density != "rows" and (each.inputs or len(groups) > 1)
        else variables[each.variable]
        for each in groups
    ]
    parts = [
        v.part(g.table, g.density, initial, is_near=is_near)
        for v, g in zip(bound, groups, strict=True)
    ]
    problem = Problem.of(
        parts, initial, is_smoothed=not first.is_likelihood and groups[0].density != "rows"
    )
    if len(groups) > 1 and groups[0].density != "rows":
        problem = _with_axes(problem, groups)

    def pools() -> list[Problem | None]:
        siblings = [
            [i for i, g in enumerate(groups) if g.variable == v] for v in range(len(variables))
        ]
        x = problem.base_point.x
        found = [_pool(bound[own[0]], [parts[i] for i in own], x) for own in siblings]
        return [found[each.variable] for each in groups]

    inner = bound[0].flattened if len(groups) == 1 else None
    flattened = None if inner is None else cache(partial(prepare, [inner], groups, initial))
    return replace(problem, flattened=flattened, pools=pools)


def resmoothed(groups: Sequence[Group], problem: Problem, solution: Solution) -> list[Group] | None:
    """The groups, with a kernel wherever "auto" took a table with a sparse component for dense."""

    def smoothed(group: Group) -> Group:
        if group.table.values.ndim == 1:
            return group._replace(density=PilotKDE())
        is_alone = len(groups) == 1 and not group.inputs
        return group._replace(density="rows" if is_alone else KDE("gaussian"))

    fitted = problem.by_part(solution.objective, solution.run.at)
    found = [
        smoothed(group) if group.density == "auto" and part.unseen_share(at) else group
        for group, (part, _, at) in zip(groups, fitted, strict=True)
    ]
    return found if any(map(is_not, found, groups)) else None


def _with_axes(problem: Problem, groups: Sequence[Group]) -> Problem:
    """The same with independent axes, if the covariates that make the tables need them."""
    at, is_free = problem.base_point, problem.mixture.parameters.identity_coordinates
    for variable in {each.variable for each in groups if each.inputs}:
        rows = np.array([each.inputs[0] for each in groups if each.variable == variable])
        if needs_axes(rows, is_free):
            every = np.ones(len(at.log_fitted), dtype=bool)
            scales = at.scales._replace(
                axes=independent_axes(problem.subsample, at.x, every, is_free)
            )
            return replace(
                problem,
                objective=problem.objective.rescaled(scales),
                subsample=problem.subsample.rescaled(scales),
                base_point=replace(at, scales=scales),
            )
    return problem


def _pool(variable: CompiledVariable, parts: list[Part], initial: Array) -> Problem | None:
    """The problem of several parts' subsamples as one table."""
    if len(parts) == 1:
        return None
    cells = [each.density.subsample for each in parts]
    values, counts = (
        np.concatenate([getattr(e, name) for e in cells]) for name in ("values", "counts")
    )
    return Problem.of([variable.part(tabulate(Sample(values, counts)), "auto", initial)])


def _outline(table: Table) -> Table:
    """A few of the values, and the two extremes, which are the likeliest to be impossible."""
    if len(table) <= 300:
        return table
    rank = (np.cumsum(table.counts) - 1) * (200 / table.n_observations) // 1
    rank[[0, -1]] = -1
    return table.grouped(rank)
