"""Ways to share the cells between components, from which the starts are made.

A partition is a (cell, component) array of shares, components from left to right. A row of zeros
leaves that cell out, which is how a start ignores outliers.
"""

from collections.abc import Iterator

import numpy as np

from pymc_dm.arrays import Array

# The standard deviation of the square root of a Poisson count: the narrowest usual cluster.
_POISSON_SPREAD = 0.5


def planned_partitions(values: Array, mass: Array, k: int) -> Iterator[Array]:
    """Partitions that need no random numbers, the most often useful first."""
    values = values.astype(float)
    root, log = _root(values), np.sign(values) * np.log1p(np.abs(values))

    def tidy(shares: Array) -> Array:
        return _without_strays(shares, root, mass)

    yield tidy(_nearest(root, _modes(root, mass, k, 2 * _POISSON_SPREAD)))
    yield tidy(_quantile_split(mass, k, 0, 1))
    yield tidy(_quantile_split(mass, k, 0, 0.65))
    # The only start with every cell in it, which a divergence that is not robust needs.
    yield _k_means(values, mass, _quantiles(values, mass, k), trim=0)
    yield tidy(_k_means(root, mass, _quantiles(root, mass, k), trim=0.1))

    # One cluster too many lets the outliers have their own, which is then left out.
    spare = tidy(_k_means(log, mass, _quantiles(log, mass, k + 1), trim=0))
    for left_out in dict.fromkeys([k, 0, int((mass @ spare).argmin())]):
        yield np.delete(spare, left_out, axis=1)

    low, high = _quantiles(root, mass, 2)
    yield tidy(_nearest(root, _modes(root, mass, k, (high - low) / (2 * k))))
    yield tidy(_quantile_split(mass, k, 0.35, 1))
    yield _overlapping(mass, k) * tidy(np.ones((len(mass), 1)))
    yield _core_and_tails(root, mass, k) * tidy(np.ones((len(mass), 1)))


def random_partition(values: Array, mass: Array, k: int, rng: np.random.Generator) -> Array:
    """Clusters around cells drawn at random, with light cells more likely than their mass."""
    root = _root(values.astype(float))
    chance = mass ** rng.uniform(0.2, 1)
    centres = rng.choice(root, size=k, replace=len(root) < k, p=chance / chance.sum())
    return _without_strays(_nearest(root, centres), root, mass)


def rearranged_partitions(mass: Array, shares: Array) -> Iterator[Array]:
    """Variations on a fit's own shares: take one component away, and use it to split another."""
    k, weighted = shares.shape[1], shares * mass[:, None]
    sizes = weighted.sum(axis=0)
    profiles = np.sqrt(weighted / (sizes + 1e-300))
    likeness = profiles.T @ profiles - np.eye(k)
    # The lightest component, and the one that is most like another.
    for spare in {int(sizes.argmin()), int(likeness.max(axis=1).argmax())}:
        merged = shares.copy()
        heir = int(likeness[spare].argmax())
        merged[:, heir] += shares[:, spare] * (likeness[spare, heir] > 0.3)
        for split in np.flatnonzero((np.arange(k) != spare) & (sizes > 0)):
            own = mass * merged[:, split]
            halves = _overlapping(own / own.sum(), 2)
            moved = merged.copy()
            moved[:, [int(split), spare]] = merged[:, [split]] * halves
            yield moved


def _root(values: Array) -> Array:
    return np.sign(values) * np.sqrt(np.abs(values))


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


def _overlapping(mass: Array, k: int) -> Array:
    """Components that all cover the whole range, each leaning towards its own part."""
    rank = np.cumsum(mass) - mass / 2
    shares = np.exp(-2 * k * (rank[:, None] - (np.arange(k) + 0.5) / k) ** 2)
    return shares / shares.sum(axis=1, keepdims=True)


def _core_and_tails(position: Array, mass: Array, k: int) -> Array:
    """Components with one centre and different spreads."""
    outwards = np.argsort(np.abs(position - _quantiles(position, mass, 1)))
    return _overlapping(mass[outwards], k)[np.argsort(outwards)]


def _without_strays(shares: Array, position: Array, mass: Array) -> Array:
    """Leave out of each component the cells that are far from its median."""
    shares = shares.copy()
    for share in shares.T:
        if share.any():
            weight = share * mass
            distance = np.abs(position - _quantiles(position, weight, 1))
            outwards = np.argsort(distance)
            spread = 1.48 * _quantiles(distance[outwards], weight[outwards], 1)[0]
            share[distance > 4 * max(spread, _POISSON_SPREAD)] = 0
    return shares
