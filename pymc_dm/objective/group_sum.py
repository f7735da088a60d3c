"""D and Q as averages over the groups, weighted by their sizes."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.graph import CompiledObjective
from pymc_dm.objective.group_cells import GroupedCells
from pymc_dm.objective.on_cells import Objective
from pymc_dm.objective.scales import Scales

# From a group's place and its part of the given (cell, component) array, to its evaluation.
_Evaluate = Callable[[int, Array], Evaluation]


@dataclass
class _Terms:
    """The groups' last evaluations of one function."""

    given: Array
    # These are by group.
    x: Array
    value: Array
    gradient: Array
    # These are by cell.
    log_joint: Array
    omega: Array
    log_fitted: Array
    adjustment_slope: Array


class GroupedObjective(Objective):
    """The divergence of the joint distribution of a group and its value.

    A group is evaluated again only if one of its coordinates has moved, so a Hessian costs
    little more than the groups' own would. A group with few components has zero mass in the rest.
    """

    cells: GroupedCells

    def __init__(self, parts: Sequence[Objective], masks: Array, scales: Scales) -> None:
        """`masks` says which coordinates each group is known to depend on."""
        self._parts, self._masks, self.scales = list(parts), masks.copy(), scales
        self.cells = GroupedCells.joined([each.cells for each in parts])
        self._shares, self._rows = self.cells.shares, self.cells.rows
        self._widths = [each.compiled.n_components for each in parts]
        self._nothing = np.zeros((len(self.cells.mass), max(self._widths)))
        self._log_mass = np.log(self.cells.mass)
        self._last: dict[str, _Terms] = {}
        # The steps ask it only which coordinates move nothing but weights.
        self.compiled = copy(parts[0].compiled)
        of_weights = np.array([each.compiled.weight_coordinates for each in parts])
        self.compiled.weight_coordinates = masks.any(axis=0) & ~(masks & ~of_weights).any(axis=0)

    @property
    def parts(self) -> list[Objective]:
        return self._parts

    def on(self, cells: Cells) -> Objective:
        assert isinstance(cells, GroupedCells)
        return self if cells is self.cells else self.on_each(cells.parts)

    def on_each(self, cells: Sequence[Cells]) -> Objective:
        parts = [part.on(each) for part, each in zip(self._parts, cells, strict=True)]
        return GroupedObjective(parts, self._masks, self.scales)

    def rescaled(self, scales: Scales) -> Objective:
        other = copy(self)
        other.scales = scales
        return other

    def divergence(self, x: Array) -> Evaluation:
        return self._averaged("D", x, self._nothing, lambda g, _: self._parts[g].divergence(x))

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        def evaluate(g: int, target: Array) -> Evaluation:
            return self._parts[g].surrogate(x, target - np.log(self._shares[g]))

        return self._averaged("Q", x, log_target, evaluate)

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        def evaluate(g: int, own: Array) -> Evaluation:
            return self._parts[g].weighted_loss(x, own / self._shares[g])

        return self._averaged("loss", x, omega, evaluate)

    def model_at(self, x: Array) -> Evaluation:
        return self._averaged("model", x, self._nothing, lambda g, _: self._parts[g].model_at(x))

    def log_mass_at_points(self, x: Array) -> Array:
        """Each group's own, which are not scaled by its share."""
        masses = (each.log_mass_at_points(x) for each in self._parts)
        return np.concatenate([self.padded(each, LOG_ZERO) for each in masses])

    def exact_scores(self, x: Array) -> Array:
        return np.concatenate([each.exact_scores(x) for each in self._parts])

    def padded(self, by_component: Array, fill: float = 0.0) -> Array:
        """One group's (row, component) array, with as many columns as the widest group has."""
        lacking = self._nothing.shape[1] - by_component.shape[1]
        return np.pad(by_component, [(0, 0), (0, lacking)], constant_values=fill)

    def _averaged(self, name: str, x: Array, given: Array, evaluate: _Evaluate) -> Evaluation:
        terms = self._last.get(name)
        if terms is None or terms.given is not given:
            terms = self._last[name] = self._blank(given)
        has_moved = ((x != terms.x) & self._masks).any(axis=1)
        for g in np.flatnonzero(has_moved | ~(terms.value < np.inf)).tolist():
            rows, k, share = self._rows[g], self._widths[g], self._shares[g]
            # An interrupt must not leave half of an evaluation that looks whole.
            terms.value[g] = np.inf
            at = evaluate(g, given[rows, :k])
            terms.x[g], terms.gradient[g] = x, at.gradient
            terms.log_joint[rows, :k] = at.log_joint + np.log(share)
            terms.omega[rows, :k] = at.omega * share
            terms.log_fitted[rows] = at.log_fitted + np.log(share)
            terms.adjustment_slope[rows] = at.adjustment_slope
            if at.value < np.inf:
                self._masks[g] |= at.gradient != 0
            terms.value[g] = at.value
        return Evaluation(
            x,
            float(self._shares @ terms.value),
            self._shares @ terms.gradient,
            self.scales,
            terms.log_joint.copy(),
            terms.omega.copy(),
            terms.log_fitted.copy(),
            terms.adjustment_slope.copy(),
        )

    def _blank(self, given: Array) -> _Terms:
        by_group, by_cell = self._masks.shape, self._nothing.shape
        return _Terms(
            given,
            np.zeros(by_group),
            np.full(by_group[0], np.inf),
            np.zeros(by_group),
            np.full(by_cell, LOG_ZERO),
            np.zeros(by_cell),
            np.zeros(by_cell[0]),
            np.zeros(by_cell[0]),
        )


def moving_coordinates(
    mixture: Mixture, compiled: CompiledObjective, table: Table, initial: Array
) -> Array:
    """A mask of the coordinates that one group's density responds to."""
    objective = Objective(compiled, Cells.of(table.thinned(16), discrete=mixture.kind.discrete))
    rng, shape = np.random.default_rng(0), (len(objective.cells.mass), mixture.n_components)
    noise = rng.uniform(0.1, 0.6, (3, len(initial)))
    tried = (
        objective.weighted_loss(x, rng.uniform(1, 2, shape))
        for x in (initial + noise[0], *noise[1:])
    )
    found = [at.gradient != 0 for at in tried if not np.isnan(at.log_joint).any()]
    return np.asarray(np.any(found, axis=0) if np.any(found) else mixture.used_coordinates)
