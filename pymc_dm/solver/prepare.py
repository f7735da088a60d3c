"""Joins the groups' problems into one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Group
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table, tabulate
from pymc_dm.density.cells import Cells, Density
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.checks import invalid_everywhere
from pymc_dm.objective.group_cells import GroupedCells, end_to_end
from pymc_dm.objective.group_sum import GroupedObjective, moving_coordinates
from pymc_dm.objective.on_cells import Objective
from pymc_dm.objective.scales import Scales
from pymc_dm.solver.problem import CompiledVariable, Problem, Starts
from pymc_dm.solver.starts.from_groups import GroupedStarter


@dataclass(frozen=True)
class GroupedProblem(Problem):
    """One model and several tables. Its own `table` is that of the groups' places."""

    parts: list[Problem]
    compiled_variables: list[CompiledVariable]
    # The place of each group's observed variable.
    variables: Array
    # (group, coordinate): what each group's density depends on.
    masks: Array

    @property
    def groups(self) -> list[Problem]:
        return self.parts

    def starter(self) -> Starts:
        return GroupedStarter(self, self.masks, self._pools)

    def is_symmetric(self) -> bool:
        return False

    def exchanges(self) -> Iterator[tuple[Mixture, Objective]]:
        """All groups with as many components, each variable's groups, and each group alone."""
        widths = np.array([each.mixture.n_components for each in self.parts])
        keys = widths, self.variables, np.arange(len(widths))
        sets = (tuple(np.flatnonzero(key == each)) for key in keys for each in np.unique(key))
        scales, n_users = self.subsample.scales, self.masks.sum(axis=0)
        for members in map(list, dict.fromkeys(sets)):
            own = (n_users > 0) & (self.masks[members].sum(axis=0) == n_users)
            if widths[members[0]] > 1 and own.any():
                parts = [self.parts[each] for each in members]
                own_scales = scales._replace(is_linear=scales.is_linear & own)
                subsample = GroupedObjective(
                    [p.subsample for p in parts], self.masks[members], own_scales
                )
                yield _together(parts).moved_by(own), subsample

    def collapsed(self, x: Array) -> Array:
        """The groups' masks, end to end."""
        found = [each.collapsed(x) for each in self.parts]
        is_own = self.masks.sum(axis=0) == 1
        for part, variable, narrow in zip(self.parts, self.variables, found, strict=True):
            if (
                narrow.any()
                and not (np.any(part.mixture.component_coordinates, axis=0) & is_own).any()
            ):
                # A shared component may have few members here, so long as it is sound elsewhere.
                for other in np.flatnonzero(self.variables == variable):
                    sibling = self.parts[other]
                    members = sibling.mixture.weights(x)[0] * sibling.table.n_observations
                    narrow &= found[other] | (members < 3)
        return np.concatenate(found)

    def objective_for(self, x: Array, roughly: bool) -> Objective:
        if self.density.is_local or (roughly and self.density.rough is not None):
            cells = [each.objective_for(x, roughly).cells for each in self.parts]
            return self.objective.on_each(cells)
        return self.objective

    def _pools(self) -> list[Problem | None]:
        """For each group, its variable's subsamples as one table; None if it is that already."""
        pools: dict[int, Problem | None] = {}
        for variable in np.unique(self.variables).tolist():
            members = np.flatnonzero(self.variables == variable)
            subsamples = [self.parts[each].subsample.cells for each in members]
            values, counts = (
                [getattr(s, name) for s in subsamples] for name in ("values", "counts")
            )
            table = tabulate(Sample(np.concatenate(values), np.concatenate(counts)))
            variable_ = replace(self.compiled_variables[members[0]], density="auto")
            pools[variable] = (
                variable_.prepare(table, self.base_point.x) if len(members) > 1 else None
            )
        return [pools[each] for each in self.variables]


def group_variable(variable_: CompiledVariable, group: Group, initial: Array) -> CompiledVariable:
    """A variable's method, bound to one of its groups."""
    mixture, compiled = variable_.mixture, variable_.function.given(group.inputs)
    mask = moving_coordinates(mixture, compiled, group.table, initial)
    mixture = mixture.of_group(group.label, group.inputs).moved_by(mask)
    return CompiledVariable(mixture, compiled, group.density, variable_.is_likelihood)


def prepare_groups(
    compiled_variables: Sequence[CompiledVariable], groups: Sequence[Group], initial: Array
) -> Problem:
    """The problem for these groups, given each observed variable's method."""
    own = [group_variable(compiled_variables[each.variable], each, initial) for each in groups]
    parts = [
        variable_.prepare(each.table, initial) for variable_, each in zip(own, groups, strict=True)
    ]
    masks = np.array([each.mixture.used_coordinates for each in parts])
    sizes = np.array([each.table.n_observations for each in parts])

    # Each coordinate is as the largest group that uses it has it.
    owner, index = (masks * sizes[:, None]).argmax(axis=0), np.arange(len(initial))
    x, *scales = (
        np.array(each)[owner, index]
        for each in zip(*((p.base_point.x, *p.base_point.scales) for p in parts), strict=True)
    )
    # A kink in any group counts, and the groups that share it pool their observations.
    kinks = masks & [each.mixture.kinked_coordinates for each in parts]
    joint = Scales(*scales).with_kinks(
        kinks.any(axis=0),
        np.maximum(sizes @ kinks, 1),
        is_smoothed=not compiled_variables[0].is_likelihood,
    )
    objective = GroupedObjective([each.objective for each in parts], masks, joint)
    subsample = objective.on_each([each.subsample.cells for each in parts])
    tried = map(subsample.model_at, (x, initial, *(each.base_point.x for each in parts)))
    mixture = _together(parts)
    if (base_point := next((at for at in tried if at.value < np.inf), None)) is None:
        raise invalid_everywhere(mixture)
    return GroupedProblem(
        mixture,
        Table(np.arange(len(parts)), sizes),
        _joint_density(parts, objective.cells, subsample.cells),
        objective,
        subsample,
        base_point,
        parts,
        own,
        np.array([each.variable for each in groups]),
        masks,
    )


def _together(parts: Sequence[Problem]) -> Mixture:
    """Some groups as one mixture, with the average weights of those as wide as the first."""
    mixtures, k = [each.mixture for each in parts], parts[0].mixture.n_components
    alike = [each for each in parts if each.mixture.n_components == k]
    sizes = [each.table.n_observations for each in alike]

    def weights(x: Array) -> list[Array]:
        return [np.average([each.mixture.weights(x)[0] for each in alike], 0, sizes)]

    by_component = np.any([each.mixture.component_coordinates for each in alike], axis=0)
    others = [each.used_coordinates for each in mixtures if each.n_components != k]
    return replace(
        mixtures[0],
        name=", ".join(dict.fromkeys(each.observed.name for each in mixtures)),
        weights=weights,
        weight_coordinates=np.any([each.weight_coordinates for each in mixtures], axis=0),
        component_coordinates=list(by_component | np.any(others, axis=0)),
    )


def _joint_density(parts: Sequence[Problem], cells: Cells, subsample: Cells) -> Density:
    densities = [each.density for each in parts]
    names, bandwidths = ({getattr(d, name) for d in densities} for name in ("name", "bandwidth"))
    rough = [each.rough or each.cells for each in densities]
    return Density(
        cells,
        subsample,
        # Only each group's own makes partitions.
        densities[0].partitioner,
        refine=partial(_refined, parts) if any(each.refine for each in densities) else None,
        is_local=any(each.is_local for each in densities),
        rough=GroupedCells.joined(rough) if any(each.rough for each in densities) else None,
        name=names.pop() if len(names) == 1 else "by group",
        bandwidth=bandwidths.pop() if len(bandwidths) == 1 else np.nan,
    )


def _refined(parts: Sequence[Problem], done: int, cells: Cells, log_mass: Array) -> Cells | None:
    assert isinstance(cells, GroupedCells)
    points = end_to_end([len(each.points) for each in cells.parts])
    finer = [
        part.density.refine
        and part.density.refine(done, own, log_mass[rows, : part.mixture.n_components])
        for part, own, rows in zip(parts, cells.parts, points, strict=True)
    ]
    if not any(finer):
        return None
    return GroupedCells.joined([new or old for new, old in zip(finer, cells.parts, strict=True)])
