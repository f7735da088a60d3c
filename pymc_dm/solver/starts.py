"""Turns partitions of the cells into starting points, whatever the parametrisation."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, permutations, zip_longest

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.objective import Evaluation, Objective
from pymc_dm.solver.newton import minimise
from pymc_dm.solver.partitions import planned_partitions, random_partition, rearranged_partitions

# However few starts are asked for, they are the best of at least this many partitions.
_FEWEST_PARTITIONS = 4


def neutral_point(objective: Objective, initial: Array, used: Array) -> Evaluation | None:
    """A valid point from which to fit the partitions, or None if none is found.

    The model's own initial point comes late, as a vague prior can put it anywhere. Coordinates
    outside the mask `used` keep their initial values, which the label rule's priors rest on.
    """
    flat = [np.full(len(initial), level) for level in (0.0, 0.5)]
    noise = np.random.default_rng(0).uniform(-1, 1, (4, len(initial)))
    best, most = None, -1
    for x in (*flat, initial, *(initial + noise), *np.abs(noise)):
        at = objective.model_at(np.where(used, x, initial))
        possible = int((at.log_joint > LOG_ZERO).sum())
        if at.value < np.inf and possible > most:
            best, most = at, possible
            if possible == at.log_joint.size:
                break
    return best


def data_starts(
    objective: Objective,
    neutral: Evaluation,
    count: int | None,
    *,
    symmetric: bool,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> list[Evaluation]:
    """Up to `count` starts made from the data, or as many as the model calls for if None.

    Unless the components are interchangeable, it matters which one gets which cluster, and each
    partition is tried in several orders.
    """
    k = neutral.log_joint.shape[1]
    n_partitions = 8 + 3 * k if count is None else max(count, _FEWEST_PARTITIONS)
    by_partition = []
    for shares in _distinct_partitions(objective, k, n_partitions, rng, exactly=count is not None):
        orders = [np.arange(k)] if symmetric else _orders(objective, neutral, shares)
        starts = [_fit_partition(objective, neutral, shares[:, order]) for order in orders]
        by_partition.append(sorted(starts, key=lambda at: at.value)[:2])
        report(by_partition[-1][0].value)
    by_partition.sort(key=lambda starts: starts[0].value)
    ranked = [at for at in chain(*zip_longest(*by_partition)) if at is not None]
    return ranked[:count]


def rearranged_starts(
    objective: Objective, neutral: Evaluation, best: Evaluation
) -> list[Evaluation]:
    """Starts near the best minimum so far, for when it has wasted a component."""
    if best.log_joint.shape[1] < 3:
        return []
    mass = objective.cells.mass
    # What the fit ignores stays out.
    shares = np.minimum(best.omega.clip(0) / mass[:, None], np.exp(best.log_responsibility))
    return [
        _fit_partition(objective, neutral, each) for each in rearranged_partitions(mass, shares)
    ]


def _distinct_partitions(
    objective: Objective, k: int, count: int, rng: np.random.Generator, *, exactly: bool
) -> Iterator[Array]:
    values, mass = objective.cells.points, objective.cells.mass
    drawn = (random_partition(values, mass, k, rng) for _ in range(count))
    seen = set()
    for shares in islice(chain(planned_partitions(values, mass, k), drawn), count):
        if exactly or shares.tobytes() not in seen:
            seen.add(shares.tobytes())
            yield shares


def _orders(objective: Objective, neutral: Evaluation, shares: Array) -> list[Array]:
    """Ways to hand a partition's clusters to the components: all, while they are few."""
    k = shares.shape[1]
    if k <= 3:
        return [np.array(order) for order in permutations(range(k))]
    mass, left_to_right = objective.cells.mass, np.arange(k)
    responsibility = mass[:, None] * np.exp(neutral.log_responsibility)
    sizes = responsibility.sum(axis=0)
    locations = np.arange(len(mass)) @ responsibility / (sizes + 1e-300)
    orders = [
        left_to_right[::-1],
        np.argsort(mass @ shares)[np.argsort(np.argsort(sizes))],
        np.argsort(np.argsort(locations)),
        # A point mass at zero can be anywhere in the list.
        *(np.insert(left_to_right[1:], place, 0) for place in range(k)),
    ]
    return list(np.unique(orders, axis=0))


def _fit_partition(objective: Objective, neutral: Evaluation, shares: Array) -> Evaluation:
    """One weighted likelihood step, left rough so that no parameter runs off to a boundary."""
    at, possible = neutral, None
    # A value that underflows at the neutral point can become possible as the fit moves.
    for _ in range(5):
        if possible is not None and np.array_equal(possible, at.log_joint > LOG_ZERO):
            break
        possible = at.log_joint > LOG_ZERO
        omega = objective.cells.mass[:, None] * _within_support(shares, possible)
        if not omega.any():
            break
        omega /= omega.sum()
        sizes = omega.sum(axis=0)
        tol = 0.05 * float(np.sqrt(sizes[sizes > 0].min()))
        loss = partial(objective.weighted_loss, omega=omega)
        at = objective.divergence(minimise(loss, at.x, tol=tol))
    return objective.divergence(at.x) if at is neutral else at


def _within_support(shares: Array, possible: Array) -> Array:
    """Pass on each share that its component cannot produce to the components that can."""
    refused = (shares * ~possible).sum(axis=1, keepdims=True)
    return possible * (shares + refused / np.maximum(possible.sum(axis=1, keepdims=True), 1))
