"""Where a model can put mass, and the unconstrained scale on which bounded data are smoothed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from pymc_dm.arrays import LOG_ZERO, Array


@dataclass(frozen=True)
class Support:
    """The values that some component can produce, whatever its parameters."""

    discrete: bool
    lower: float = -np.inf
    upper: float = np.inf
    # The bounds that are themselves possible values, as 0 is for an exponential.
    closed: tuple[float, ...] = ()
    # Where some component's support begins or ends.
    edges: tuple[float, ...] = ()
    # For each point mass of a continuous model, a mask of the components that have it.
    atoms: Mapping[float, Array] = field(default_factory=dict)
    # What every vector sums to, if that is fixed.
    total: float | None = None
    # For vectors, maps rows to a mask of the possible ones.
    allows: Callable[[Array], Array] | None = None

    def is_atom(self, values: Array) -> Array:
        return np.isin(values, list(self.atoms))

    def has_density_at(self, values: Array) -> Array:
        """A mask of the values that are possible, and not as point masses."""
        if self.allows is not None:
            return self.allows(values)
        inside = (self.lower < values) & (values < self.upper)
        return (inside | np.isin(values, self.closed)) & ~self.is_atom(values)

    def log_volume(self, values: Array, elsewhere: Array) -> Array:
        """(value, component or 1): `elsewhere`, but at a point mass no density has any volume."""
        log_volume = elsewhere[:, None]
        for atom, owners in self.atoms.items():
            is_here = (values == atom)[:, None]
            log_volume = np.where(is_here, np.where(owners, 0.0, LOG_ZERO), log_volume)
        return log_volume

    def to_line(self, values: Array) -> Array:
        """The identity, a logarithm or a logit, as the bounds require. Counts stay as they are."""
        if self._is_unbounded:
            return values.astype(float)
        above = np.log(values - self.lower) if self.lower > -np.inf else 0.0
        below = np.log(self.upper - values) if self.upper < np.inf else 0.0
        return np.asarray(above - below)

    def from_line(self, position: Array) -> Array:
        """The inverse of `to_line`."""
        if self._is_unbounded:
            return position
        if self.upper == np.inf:
            return self.lower + np.exp(position)
        if self.lower == -np.inf:
            return self.upper - np.exp(-position)
        gap = (self.upper - self.lower) * expit(-np.abs(position))
        return np.where(position < 0, self.lower + gap, self.upper - gap)

    def log_stretch(self, position: Array) -> Array:
        """The logarithm of the derivative of `from_line`."""
        if self._is_unbounded:
            return np.zeros_like(position)
        if self.upper == np.inf or self.lower == -np.inf:
            return position if self.upper == np.inf else -position
        size = np.abs(position)
        return np.log(self.upper - self.lower) - size - 2 * np.log1p(np.exp(-size))

    @property
    def _is_unbounded(self) -> bool:
        return self.discrete or (self.lower == -np.inf and self.upper == np.inf)


def least_gap(values: Array, spread: Array | float) -> Array:
    """A step from each value over which no density changes, so that a change shows a point mass."""
    # Near the usual bounds, 0 and 1, a density can change on the scale of the distance to them.
    distance = np.minimum(np.abs(values), np.abs(1 - values))
    gap = np.minimum(1e-11 * spread, np.where(distance > 0, 1e-6 * distance, np.inf))
    return np.asarray(np.maximum(gap, 4 * np.spacing(np.abs(values))))


def is_point_mass(here: Array, below: Array, above: Array) -> Array:
    """A mask of the (row, ...) log-probabilities that are unlike those a `least_gap` away."""
    is_possible, beside = here > LOG_ZERO, np.array([below, above])
    found = ~np.isclose(beside, here, rtol=1e-5, atol=1e-2).any(axis=0)
    # A censored row's mass is about the density beside it wherever the hazard is near 1. So an end
    # of the support gets a finer test, and most of the rows there decide for all.
    for outer, inner in (beside, beside[::-1]):
        is_at_end = is_possible & ~(outer > LOG_ZERO)
        jumps = is_at_end & ~np.isclose(inner, here, rtol=1e-9, atol=1e-5)
        found |= is_at_end & (2 * jumps.sum(axis=0) > is_at_end.sum(axis=0))
    return np.asarray(found & is_possible)
