"""D and Q as averages over the groups, weighted by their sizes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array, end_to_end
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import MOST_EXACT_SCORES, Evaluation, Objective
from pymc_dm.objective.graph import CompiledObjective
from pymc_dm.objective.on_cells import OnCells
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


class GroupSum(Objective):
    """The divergence of the joint distribution of a group and its value.

    A group is evaluated again only if one of its coordinates has moved, so a Hessian costs
    little more than the groups' own would. A group with few components has zero mass in the rest.
    """

    def __init__(self, parts: Sequence[Objective], masks: Array, scales: Scales) -> None:
        """`masks` says which coordinates each group is known to depend on."""
        self._parts, self._masks, self.scales = list(parts), masks.copy(), scales
        self.n_observations = n = sum(each.n_observations for each in parts)
        self._shares = np.array([each.n_observations for each in parts]) / n
        self.mass = np.concatenate([each.mass * (each.n_observations / n) for each in parts])
        # Of a vector, only the first entry.
        self.points = np.concatenate([e.points.reshape(len(e.points), -1)[:, 0] for e in parts])
        self.is_point_mass = np.concatenate([each.is_point_mass for each in parts])
        self.n_components = max(each.n_components for each in parts)
        self.is_wide = any(each.is_wide for each in parts)
        of_weights = np.array([each.weight_coordinates for each in parts])
        self.weight_coordinates = masks.any(axis=0) & ~(masks & ~of_weights).any(axis=0)
        self._rows = end_to_end([len(each.mass) for each in parts])
        self._nothing = np.zeros((len(self.mass), self.n_components))
        self._last: dict[str, _Terms] = {}

    @property
    def parts(self) -> list[Any]:
        return self._parts

    def with_parts(self, parts: Sequence[Objective]) -> Objective:
        return GroupSum(parts, self._masks, self.scales)

    def divergence(self, x: Array) -> Evaluation:
        return self._averaged("D", x, self._nothing, lambda g, _: self.parts[g].divergence(x))

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        def evaluate(g: int, target: Array) -> Evaluation:
            return self.parts[g].surrogate(x, target - np.log(self._shares[g]))

        return self._averaged("Q", x, log_target, evaluate)

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        def evaluate(g: int, own: Array) -> Evaluation:
            return self.parts[g].weighted_loss(x, own / self._shares[g])

        return self._averaged("loss", x, omega, evaluate)

    def model_at(self, x: Array) -> Evaluation:
        return self._averaged("model", x, self._nothing, lambda g, _: self.parts[g].model_at(x))

    def scores(self, at: Evaluation) -> Array | None:
        if len(self.mass) > MOST_EXACT_SCORES:
            return None
        found = [each.scores(each.model_at(at.x)) for each in self.parts]
        return None if any(each is None for each in found) else np.concatenate(found)

    def exact_scores(self, x: Array) -> Array | None:
        found = [scores for each in self.parts if (scores := each.exact_scores(x)) is not None]
        return np.concatenate(found) if len(found) == len(self.parts) else None

    def around_observations(self, by_cell: Array) -> tuple[Array, Array]:
        """No group is centred by itself, since the labels may depend on the outcome."""
        found = [
            each.around_observations(by_cell[rows])
            for each, rows in zip(self.parts, self._rows, strict=True)
        ]
        masses = [mass * share for (_, mass), share in zip(found, self._shares, strict=True)]
        return np.concatenate([each for each, _ in found]), np.concatenate(masses)

    def score_span(self, x: Array) -> Array | None:
        found = [rows for each in self.parts if (rows := each.score_span(x)) is not None]
        return np.concatenate(found) if len(found) == len(self.parts) else None

    def log_target(self, given: Evaluation) -> Array:
        found = np.full(self._nothing.shape, LOG_ZERO)
        for part, rows, share in zip(self.parts, self._rows, self._shares, strict=True):
            own = part.log_target(part.divergence(given.x))
            found[rows, : part.n_components] = own + np.log(share)
        return found

    def adjustment(self, x: Array, log_u: Array) -> Array:
        return self.parts[0].adjustment(x, log_u)

    def widened(self, count: int, rng: np.random.Generator) -> Objective:
        return self.with_parts([each.widened(count // len(self.parts), rng) for each in self.parts])

    def _averaged(self, name: str, x: Array, given: Array, evaluate: _Evaluate) -> Evaluation:
        terms = self._last.get(name)
        if terms is None or terms.given is not given:
            terms = self._last[name] = self._blank(given)
        has_moved = ((x != terms.x) & self._masks).any(axis=1)
        for g in np.flatnonzero(has_moved | ~(terms.value < np.inf)).tolist():
            rows, k, share = self._rows[g], self.parts[g].n_components, self._shares[g]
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


def stacked(by_group: Sequence[Array]) -> Array:
    """The groups' (cell, component) arrays end to end, with zeros for components that one lacks."""
    if len(by_group) == 1:
        return by_group[0]
    k = max(each.shape[1] for each in by_group)
    return np.concatenate([np.pad(each, [(0, 0), (0, k - each.shape[1])]) for each in by_group])


def moving_coordinates(
    mixture: Mixture, compiled: CompiledObjective, table: Table, initial: Array
) -> Array:
    """A mask of the coordinates that one group's density responds to."""
    objective = OnCells(compiled, Cells.of(table.thinned(16), discrete=mixture.kind.discrete))
    rng, shape = np.random.default_rng(0), (len(objective.cells.mass), mixture.n_components)
    noise = rng.uniform(0.1, 0.6, (3, len(initial)))
    tried = (
        objective.weighted_loss(x, rng.uniform(1, 2, shape))
        for x in (initial + noise[0], *noise[1:])
    )
    found = [at.gradient != 0 for at in tried if not np.isnan(at.log_joint).any()]
    return np.asarray(np.any(found, axis=0) if np.any(found) else mixture.used_coordinates)
