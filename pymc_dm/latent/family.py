"""A model's log-probabilities given the latent values, on one set of data.

A *slot* is one entry of the latent array: a subject, or one step of a chain. An *entry* is one
seen number or vector, or one term of the effects' prior. Each entry belongs to one slot.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.density.cells import as_points
from pymc_dm.latent.normal import SeenNormals
from pymc_dm.model.conditional import Conditional
from pymc_dm.model.ties import Outcome

# Stands in for log(0), and leaves room to add many.
IMPOSSIBLE = -1e100


@dataclass(frozen=True)
class Family:
    """The compiled functions, bound to data."""

    conditional: Conditional
    # Each outcome in the user's shape, with NaN where it is missing.
    values: list[Array]
    # What `Conditional.data` makes of them.
    arrays: list[Array]
    label_shape: tuple[int, ...]
    effect_shapes: list[tuple[int, ...]]
    # The slot of each observation of each outcome, and then of each entry of each prior term.
    owners: list[Array]
    n_classes: int = 1
    # False for a subsample, to which the model's own covariates do not belong.
    is_whole: bool = True
    # A value of the effects at which every observation is possible.
    origin: Array | float = 0.0

    def with_values(self, values: list[Array]) -> "Family":
        """The same units and covariates, with other outcomes."""
        other = replace(self, values=values)
        return replace(other, arrays=self.conditional.data(*other.filled))

    @cached_property
    def filled(self) -> list[Array]:
        """The outcomes, with a typical value in each gap so that the graph can be evaluated."""
        found = []
        for outcome, values in zip(self.conditional.ties.outcomes, self.values, strict=True):
            if (is_gap := np.isnan(values)).any():
                values = np.where(is_gap, _typical(values, outcome.is_vector), values)
            found.append(as_points(values, discrete=outcome.is_discrete))
        return found

    @cached_property
    def is_seen(self) -> list[Array]:
        """For each outcome, a mask of the observations of which something was seen."""
        return list(map(Outcome.seen_in, self.conditional.ties.outcomes, self.values))

    @cached_property
    def places(self) -> list[slice]:
        """Where each outcome, and then each prior term, is among the entries."""
        sizes = [int(each.sum()) for each in self.is_seen]
        return end_to_end([*sizes, *(each.size for each in self.owners[len(sizes) :])])

    @property
    def n_rows(self) -> int:
        """How many entries are observations. They come first."""
        return self.places[len(self.values) - 1].stop

    @property
    def n_slots(self) -> int:
        return prod(self.label_shape)

    @property
    def n_effects(self) -> int:
        """How many effects each slot has."""
        return sum(map(prod, self.effect_shapes)) // self.n_slots

    @property
    def base_effects(self) -> Array:
        """(slot, effect) values from which to start."""
        return np.zeros((self.n_slots, self.n_effects)) + self.origin

    @cached_property
    def slot(self) -> Array:
        """Each entry's slot."""
        return self._entries(self.owners)

    @cached_property
    def sizes(self) -> Array:
        """How many observations each slot has."""
        return np.bincount(self.slot[: self.n_rows], minlength=self.n_slots)

    def by_slot(self, by_entry: Array) -> Array:
        """Sums over each slot's entries. The prior's may be left off the end."""
        return np.bincount(self.slot[: len(by_entry)], by_entry, self.n_slots)

    def latents(self, k: int, effects: Array | None) -> list[Array]:
        """The graph's latent arrays, where all slots are in class k with (slot, effect) values."""
        found, start = [self._labels[k]], 0
        for shape in self.effect_shapes if effects is not None else ():
            assert effects is not None
            axis, width = int(np.argmax(shape)), prod(shape) // self.n_slots
            own = effects[:, start : start + width].reshape(-1, *shape[:axis], *shape[axis + 1 :])
            found.append(np.ascontiguousarray(np.moveaxis(own, 0, axis) if axis else own))
            start += width
        return found

    def terms(self, x: Array, latents: list[Array]) -> tuple[list[Array], list[Array]]:
        """Log-probabilities shaped as `owners` are, and the label's terms."""
        raw, found = iter(self.conditional.terms(x, *latents, *self.arrays)), []
        for normals in self._normals:
            found.append(
                next(raw) if normals is None else normals.log_density(next(raw), next(raw))
            )
        found += [next(raw) for _ in range(self.conditional.n_priors)]
        return found, list(raw)

    def log_h(self, x: Array, latents: list[Array]) -> tuple[Array, list[Array]]:
        """Each entry's log-probability, and the label's terms. Invalid parameters give NaN."""
        found, of_label = self.terms(x, latents)
        return np.maximum(self._entries(found), IMPOSSIBLE), of_label

    def gradient(
        self, x: Array, latents: list[Array], weights: Array, of_label: list[Array]
    ) -> Array:
        """The gradient of the sum of all that `log_h` gives, with these weights."""
        by_term = []
        for owners, kept, place in zip(self.owners, self._kept, self.places, strict=True):
            own = weights[place]
            if kept is not None:
                own, seen = np.zeros(owners.size), own
                own[kept] = seen
            by_term.append(own.reshape(owners.shape))
        if any(self._normals):
            by_term = self._through_normals(x, latents, by_term)
        return self.conditional.gradient(x, *latents, *self._without_nan, *by_term, *of_label)[0]

    def _through_normals(self, x: Array, latents: list[Array], by_term: list[Array]) -> list[Array]:
        raw, found = self.conditional.terms(x, *latents, *self._without_nan), list[Array]()
        for normals, weights in zip(self._normals, by_term, strict=False):
            mean, covariance = (raw[min(len(found) + each, len(raw) - 1)] for each in (0, 1))
            found += [weights] if normals is None else normals.slopes(mean, covariance, weights)
        return found + by_term[len(self._normals) :]

    def _entries(self, by_term: list[Array]) -> Array:
        pieces = [
            each.ravel() if kept is None else each.ravel()[kept]
            for each, kept in zip(by_term, self._kept, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    @cached_property
    def _without_nan(self) -> list[Array]:
        """A row with no outcome may lack covariates too. Its weight is 0, but 0 * NaN is NaN."""
        return [
            np.where(np.isnan(each), _typical(each, False), each) if np.isnan(each).any() else each
            for each in self.arrays
        ]

    @cached_property
    def _kept(self) -> list[Array | None]:
        of_outcomes = [None if each.all() else np.flatnonzero(each) for each in self.is_seen]
        return [*of_outcomes, *[None] * self.conditional.n_priors]

    @cached_property
    def _labels(self) -> list[Array]:
        return [np.full(self.label_shape, k, dtype=np.int64) for k in range(self.n_classes)]

    @cached_property
    def _normals(self) -> list[SeenNormals | None]:
        return [
            SeenNormals(values) if self.conditional.is_normal(place) else None
            for place, values in enumerate(self.values)
        ]


def _typical(values: Array, is_vector: bool) -> Array:
    """A value that was seen: for a table, one in each column."""
    rows = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    if is_vector:
        return np.nan_to_num(rows[np.isnan(rows).sum(axis=1).argmin()])
    ordered, counts = np.sort(rows, axis=0), (~np.isnan(rows)).sum(axis=0)
    middle = ordered[counts // 2, np.arange(rows.shape[1])]
    return np.where(counts > 0, middle, middle[counts.argmax()])
