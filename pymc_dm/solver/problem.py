"""One model and one data set, of one table or many."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function
from pymc_dm.density.background import Guess
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.checks import check_weights, invalid_everywhere
from pymc_dm.objective.group_sum import GroupSum
from pymc_dm.objective.prior import WithPrior
from pymc_dm.objective.scales import Scales
from pymc_dm.solver import labels
from pymc_dm.solver.part import Part
from pymc_dm.solver.scaling import around
from pymc_dm.solver.starts.from_partitions import Starter

# On the log scale. A joint density has no bound there, and the run does not come back.
_VANISHED = -12.0


@dataclass(frozen=True)
class Problem:
    """What a search minimises: the average of its parts' objectives."""

    parts: list[Part]
    # The parts' mixtures as one.
    mixture: Mixture
    objective: Objective
    subsample: Objective
    base_point: Evaluation
    # Prepares the problem of `mixture.flattened`, which only a search and the label rule need.
    flattened: Callable[[], "Problem"] | None = None
    # For each part, the problem of all its variable's data as one table; None if it is that.
    pools: Callable[[], list["Problem | None"]] = list

    @classmethod
    def of(
        cls, parts: list[Part], initial: Array | None = None, *, is_smoothed: bool = False
    ) -> "Problem":
        """Join the parts. `initial` is a point known to be worth trying."""
        if len(parts) == 1:
            (only,) = parts
            return cls(parts, only.mixture, only.objective, only.subsample, only.base_point)
        masks, sizes = _masks(parts), np.array([each.objective.n_observations for each in parts])
        # Each coordinate is as the largest group that uses it has it.
        owner = (masks * sizes[:, None]).argmax(axis=0)
        x = np.array([each.base_point.x for each in parts])[owner, np.arange(len(owner))]
        # A kink in any group counts, and the groups that share it pool their observations.
        kinks = masks & [each.mixture.kinked_coordinates for each in parts]
        joint = Scales.joined([each.base_point.scales for each in parts], owner).with_kinks(
            np.asarray(kinks.any(axis=0)), np.maximum(sizes @ kinks, 1), is_smoothed=is_smoothed
        )
        objective = GroupSum([each.objective for each in parts], masks, joint)
        subsample = objective.with_parts([each.subsample for each in parts])
        mixture = _together(parts)
        points = (x, x if initial is None else initial, *(each.base_point.x for each in parts))
        valid = (at for at in map(subsample.model_at, points) if at.value < np.inf)
        if (base_point := next(valid, None)) is None:
            raise invalid_everywhere(mixture)
        return cls(parts, mixture, objective, subsample, base_point)

    @property
    def n_observations(self) -> int:
        return self.objective.n_observations

    @cached_property
    def masks(self) -> Array:
        """(part, coordinate): what each part's density depends on."""
        return _masks(self.parts)

    @cached_property
    def is_local(self) -> bool:
        """Whether an objective is only good near the point that it was made for."""
        return any(each.density.is_local for each in self.parts)

    @cached_property
    def is_costly(self) -> bool:
        """Whether starts are compared on a cheaper objective than the one that finishes them."""
        return self.is_local or any(each.density.rough is not None for each in self.parts)

    def near(self, x: Array, *, roughly: bool = False) -> tuple[Objective, Evaluation]:
        """The objective made ready for steps from `x`, and D there."""
        return around(
            self._objective_for(x, roughly), x, self.subsample if self.is_costly else None
        )

    @property
    def is_piloted(self) -> bool:
        """Whether the objective has to be made for a point near its minimum."""
        return any(each.is_piloted for each in self.parts)

    @property
    def has_pilot_bandwidth(self) -> bool:
        return any(each.has_pilot_bandwidth for each in self.parts)

    @property
    def has_covariates(self) -> bool:
        return not all(each.is_one_population for each in self.parts)

    @property
    def is_by_rows(self) -> bool:
        return self.parts[0].density.name == "rows"

    @property
    def is_scored(self) -> bool:
        """Whether D depends on the fit itself, so that only the evidence can compare two fits."""
        return self.is_by_rows or self.is_piloted

    def with_parts(self, parts: list[Part]) -> "Problem":
        """The same tables, with other objectives."""
        objective = self.objective.with_parts([each.objective for each in parts])
        subsample = self.subsample.with_parts([each.subsample for each in parts])
        return replace(self, parts=parts, objective=objective, subsample=subsample)

    @property
    def has_prior(self) -> bool:
        return self.objective.log_prior is not None

    def with_prior(self, log_prior: Function | None) -> "Problem":
        """The same, with a log prior added to the objective if there is one."""
        if log_prior is None:
            return self
        return replace(self, objective=WithPrior(self.objective, log_prior), flattened=None)

    def vanished_scales(self, x: Array) -> Array:
        """A mask of the hyperparameters that a joint mode has taken to zero."""
        is_hyper = ~self.masks.any(axis=0) & ~self.mixture.parameters.identity_coordinates
        return np.asarray(is_hyper & (x < _VANISHED))

    def under(self, guess: Guess) -> "Problem":
        """The problem on which starts are compared: the model plus guessed noise."""
        inner = self.flattened
        flattened = None if inner is None else lambda: inner().under(guess)
        return replace(self.with_parts([e.under(guess) for e in self.parts]), flattened=flattened)

    def checked_near(self, x: Array) -> Objective:
        """The objective made ready for steps from a point of the user's."""
        for part in self.parts:
            if not np.isnan(part.subsample.model_at(x).log_joint).any():
                check_weights(part.mixture, x)
        return self.near(x)[0]

    def rough_value(self, x: Array) -> float:
        """D at `x`, closely enough to rank starts."""
        return self._objective_for(x, roughly=True).divergence(x).value

    def refinements(
        self, objective: Objective, point: Callable[[], Array]
    ) -> Iterator[tuple[Objective, Evaluation]]:
        """The objective on each finer quadrature in turn, placed for `point()`, and D there."""
        for done in count():
            x, coarse = point(), objective.parts
            finer = [part.finer(e, x, done) for part, e in zip(self.parts, coarse, strict=True)]
            if not any(finer):
                return
            parts = [new or old for new, old in zip(finer, coarse, strict=True)]
            objective = objective.with_parts(parts)
            if not (at := objective.divergence(x)).value < np.inf:
                return
            yield objective, at

    def by_part(self, objective: Objective, at: Evaluation) -> list[tuple[Part, Any, Evaluation]]:
        """Each part, with its own share of an objective and of that one's evaluation."""
        return [
            (part, own, at if own is objective else own.divergence(at.x))
            for part, own in zip(self.parts, objective.parts, strict=True)
        ]

    def partition_fitter(self) -> Starter:
        """Its partitioner is of use only if there is one part."""
        first = self.parts[0]
        partitioner, is_pilot = first.density.partitioner, first.has_guessed_noise
        return Starter(self.subsample, self.base_point, partitioner, self.rough_value, is_pilot)

    def is_symmetric(self) -> bool:
        """Whether the components are plainly interchangeable."""
        if self.mixture.is_truncated:
            return True
        if self.has_prior and not labels.has_symmetric_prior(self.mixture):
            return False
        return labels.is_symmetric(self.mixture, self.subsample, self.base_point.x)

    def exchanges(self) -> Iterator[tuple[Mixture, Objective]]:
        """Each set of parts that might be relabelled by itself, as a mixture and its subsample.

        They are all parts with as many components, each variable's parts, and each part alone.
        """
        if len(self.parts) == 1:
            yield self.mixture, self.subsample
            return
        widths = np.array([each.mixture.n_components for each in self.parts])
        keys = widths, self._variables, np.arange(len(widths))
        sets = (tuple(np.flatnonzero(key == each)) for key in keys for each in np.unique(key))
        scales, n_users = self.subsample.scales, self.masks.sum(axis=0)
        for members in map(list, dict.fromkeys(sets)):
            own = (n_users > 0) & (self.masks[members].sum(axis=0) == n_users)
            if widths[members[0]] > 1 and own.any():
                parts = [self.parts[each] for each in members]
                own_scales = scales._replace(is_linear=scales.is_linear & own)
                subsample = GroupSum([p.subsample for p in parts], self.masks[members], own_scales)
                yield _together(parts).moved_by(own), subsample

    def labelled(self, x: Array) -> Array:
        """The same densities, with their components in the order that the label rule gives."""
        if self.mixture.is_truncated:
            return x
        x = x if self.flattened is None else self.flattened().labelled(x)
        for mixture, subsample in self.exchanges():
            x = labels.label(mixture, around(subsample, x)[0], x)
        return x

    def aligned(self, x: Array, reference: Array) -> Array:
        """The same densities, with their components in the order that they have at `reference`."""
        if self.mixture.is_truncated:
            return x
        x = x if self.flattened is None else self.flattened().aligned(x, reference)
        for mixture, subsample in self.exchanges():
            x = labels.aligned(mixture, subsample, x, reference)
        return x

    def collapsed(self, x: Array) -> list[Array]:
        """For each part, a mask of the components that have narrowed onto next to no values."""
        found = [each.collapsed(x) for each in self.parts]
        is_own = self.masks.sum(axis=0) == 1
        for part, variable, narrow in zip(self.parts, self._variables, found, strict=True):
            if narrow.any() and not (np.any(part.mixture.component_coordinates, 0) & is_own).any():
                # A shared component may have few members here, so long as it is sound elsewhere.
                for other in np.flatnonzero(self._variables == variable):
                    sibling = self.parts[other]
                    members = sibling.mixture.weights(x)[0] * sibling.objective.n_observations
                    narrow &= found[other] | (members < 3)
        return found

    def n_collapsed(self, x: Array) -> int:
        vanished = self.vanished_scales(x).sum() if self.has_prior else 0
        return int(vanished + sum(each.sum() for each in self.collapsed(x)))

    @cached_property
    def _variables(self) -> Array:
        """A number for each part's observed variable."""
        observed = [each.mixture.observed for each in self.parts]
        return np.array([observed.index(each) for each in observed])

    def _objective_for(self, x: Array, roughly: bool) -> Objective:
        if not (self.is_local or (roughly and self.is_costly)):
            return self.objective
        return self.objective.with_parts([each.objective_for(x, roughly) for each in self.parts])


def _masks(parts: Sequence[Part]) -> Array:
    return np.array([each.mixture.used_coordinates for each in parts])


def _together(parts: Sequence[Part]) -> Mixture:
    """Some groups as one mixture, with the average weights of those as wide as the first."""
    mixtures, k = [each.mixture for each in parts], parts[0].mixture.n_components
    alike = [each for each in parts if each.mixture.n_components == k]
    sizes = [each.objective.n_observations for each in alike]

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
