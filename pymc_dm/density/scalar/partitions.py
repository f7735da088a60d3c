"""Ways to share values on a line between components, from left to right."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array

# The standard deviation of the square root of a Poisson count: the narrowest usual cluster.
_NARROW_SPREAD = 0.5


class Axes(NamedTuple):
    """Increasing positions on three scales."""

    plain: Array
    # Where usual clusters have about the same spread, `_NARROW_SPREAD`.
    even: Array
    # Where outliers are not very far away.
    compressed: Array

    @classmethod
    def of_counts(cls, counts: Array) -> "Axes":
        values = counts.astype(float)
        sign, size = np.sign(values), np.abs(values)
        return cls(values, sign * np.sqrt(size), sign * np.log1p(size))


class LinePartitioner(NamedTuple):
    """A `Partitioner` for numbers."""

    axes: Axes
    mass: Array
    resolution: float = 0.0
    is_climbed: bool = False
    fewest_values: int = 1

    def usual_count(self, k: int) -> int:
        return 8 + 3 * k

    def planned(self, k: int) -> list[Array]:
        (plain, even, compressed), mass = self.axes, self.mass

        def tidy(shares: Array) -> Array:
            return _without_strays(shares, even, mass)

        # One cluster too many lets the outliers have their own, which is then left out.
        spare = tidy(_k_means(compressed, mass, _quantiles(compressed, mass, k + 1), trim=0))
        left_out = dict.fromkeys([k, 0, int((mass @ spare).argmin())])
        low, high = _quantiles(even, mass, 2)
        core = tidy(np.ones((len(mass), 1)))
        return [
            tidy(_nearest(even, _modes(even, mass, k, 2 * _NARROW_SPREAD))),
            tidy(_quantile_split(mass, k, 0, 1)),
            tidy(_quantile_split(mass, k, 0, 0.65)),
            # The only start with every cell in it, which a divergence that is not robust needs.
            _k_means(plain, mass, _quantiles(plain, mass, k), trim=0),
            tidy(_k_means(even, mass, _quantiles(even, mass, k), trim=0.1)),
            *(np.delete(spare, each, axis=1) for each in left_out),
            tidy(_nearest(even, _modes(even, mass, k, (high - low) / (2 * k)))),
            tidy(_quantile_split(mass, k, 0.35, 1)),
            overlapping(mass, k) * core,
            _core_and_tails(even, mass, k) * core,
        ]

    def random(self, k: int, rng: np.random.Generator) -> Array:
        even, mass = self.axes.even, self.mass
        # Light cells are more likely than their mass.
        chance = mass ** rng.uniform(0.2, 1)
        centres = rng.choice(even, size=k, replace=len(even) < k, p=chance / chance.sum())
        return _without_strays(_nearest(even, centres), even, mass)

    def halves(self, mass: Array) -> Array:
        return overlapping(mass / mass.sum(), 2)


def _quantiles(position: Array, mass: Array, k: int) -> Array:
    """The middles of k slices of equal mass."""
    total = np.cumsum(mass)
    return position[np.searchsorted(total, total[-1] * (np.arange(k) + 0.5) / k)]


def _nearest(position: Array, centres: Array) -> Array:
    """Each cell to its nearest centre; equal centres share their cells."""
    distance = np.abs(position[:, None] - np.sort(centres))
    closest = distance == distance.min(axis=1, keepdims=True)
    return closest / closest.sum(axis=1, keepdims=True)


def _quantile_split(mass: Array, k: int, start: float, stop: float) -> Array:
    """Slices of equal mass between two quantiles. A heavy cell can span several."""
    edges, upper = np.linspace(start, stop, k + 1), np.cumsum(mass)[:, None]
    overlap = np.minimum(upper, edges[1:]) - np.maximum(upper - mass[:, None], edges[:-1])
    return overlap.clip(0) / mass[:, None]


def _k_means(position: Array, mass: Array, centres: Array, trim: float) -> Array:
    """Lloyd's iterations, leaving out the share `trim` of the mass furthest from any centre."""
    for _ in range(10):
        centres = np.sort(centres)
        distance = np.abs(position[:, None] - centres).min(axis=1)
        if trim == 0 and len(np.unique(centres)) < min(len(centres), len(position)):
            centres[np.diff(centres).argmin()] = position[(mass * distance).argmax()]
            continue
        shares = _nearest(position, centres)
        furthest = np.argsort(-distance)
        shares[furthest[np.cumsum(mass[furthest]) < trim]] = 0
        weight = mass @ shares
        means = np.divide((mass * position) @ shares, weight, out=centres.copy(), where=weight > 0)
        if np.array_equal(means, centres):
            break
        centres = means
    return _nearest(position, centres) if trim == 0 else shares


def _modes(position: Array, mass: Array, k: int, width: float) -> Array:
    """The centres of the k heaviest windows, each taken out before the next is found."""
    first = np.searchsorted(position, position - width, side="left")
    last = np.searchsorted(position, position + width, side="right")
    left, centres = mass.copy(), []
    for _ in range(k):
        total = np.concatenate([[0], np.cumsum(left)])
        best = int(((total[last] - total[first]) * (left > 0) + 1e-3 * left).argmax())
        centres.append(position[best])
        left[np.abs(position - position[best]) <= 1.5 * width] = 0
    return np.array(centres)


def overlapping(mass: Array, k: int) -> Array:
    """Components that all cover the whole range, each leaning towards its own part."""
    rank = np.cumsum(mass) - mass / 2
    shares = np.exp(-2 * k * (rank[:, None] - (np.arange(k) + 0.5) / k) ** 2)
    return shares / shares.sum(axis=1, keepdims=True)


def _core_and_tails(position: Array, mass: Array, k: int) -> Array:
    """Components with one centre and different spreads."""
    outwards = np.argsort(np.abs(position - _quantiles(position, mass, 1)))
    return overlapping(mass[outwards], k)[np.argsort(outwards)]


def _without_strays(shares: Array, position: Array, mass: Array) -> Array:
    """Leave out of each component the cells that are far from its median."""
    shares = shares.copy()
    for share in shares.T:
        if share.any():
            weight = share * mass
            distance = np.abs(position - _quantiles(position, weight, 1))
            outwards = np.argsort(distance)
            spread = 1.48 * _quantiles(distance[outwards], weight[outwards], 1)[0]
            share[distance > 4 * max(spread, _NARROW_SPREAD)] = 0
    return shares
