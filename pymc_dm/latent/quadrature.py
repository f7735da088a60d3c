"""Adaptive Gauss-Hermite quadrature over each subject's effects."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from pymc_dm.arrays import Array

# Maps (subject, effect) values to each subject's log integrand.
Integrand = Callable[[Array], Array]

# Nodes on each axis, by the number of effects. A search uses the first.
LADDERS = {0: (1,), 1: (5, 9, 15, 25, 41, 67), 2: (3, 5, 9, 15, 25), 3: (3, 5, 7, 11)}
# A normal has settled if its last move was shorter than this many of its own sds.
_SETTLED = 0.3
# A last step is no longer than this. Nodes that are further off would miss their peak.
_LAST_MOVE = 2
# A normal whose sd is less than this share of its centre has nodes that rounding runs together.
_RESOLUTION = 1e-11
# Beside a log integrand larger than this, as a wild value gives, rounding spoils a difference of 1.
_LARGE = 1e10
# The most times that a step is quartered. Newton's step for a wild count is as long as the count.
_RETREATS = 40
# A second difference that shows a normal to be too wide, and the further rounds that it then gets.
_TOO_WIDE, _LATE_ROUNDS = 100, 20


class Normals(NamedTuple):
    """For each subject, the normal distribution on which its nodes are placed."""

    # (subject, effect), and (subject, effect, direction) with the log of its determinant.
    centre: Array
    root: Array
    log_volume: Array

    @classmethod
    def around(cls, centre: Array) -> "Normals":
        """Those with unit variances."""
        n, d = centre.shape
        return cls(centre, np.tile(np.eye(d), (n, 1, 1)), np.zeros(n))

    def at(self, node: Array) -> Array:
        """The effects at one standard point, or at one for each subject."""
        if node.shape[-1] == 1:
            return self.centre + self.root[:, 0] * node
        return self.centre + (self.root @ node[..., None])[..., 0]

    @property
    def are_resolved(self) -> bool:
        """If they are not, every node is at the peak, and an integral comes out far too large."""
        return bool((np.abs(self.root).max(axis=2) >= _RESOLUTION * np.abs(self.centre)).all())

    def where(self, mask: Array, other: "Normals") -> "Normals":
        """These for the masked subjects, and the others' for the rest."""
        pairs = zip(self, other, strict=True)
        return Normals(*(np.where(mask, ours.T, theirs.T).T for ours, theirs in pairs))

    def log_density(self, effects: Array) -> Array:
        standard = np.linalg.solve(self.root, (effects - self.centre)[..., None])[..., 0]
        return np.asarray(-(standard**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - self.log_volume)

    def laplace(self, integrand: Integrand) -> Array:
        """The log of each integral, from its one node."""
        d = self.centre.shape[1]
        return np.asarray(integrand(self.centre) + self.log_volume + d * np.log(2 * np.pi) / 2)


@cache
def rule(count: int, d: int) -> tuple[Array, Array]:
    """(node, effect) standard points, and the logs of their weights in a plain integral."""
    points, weights = roots_hermitenorm(count)
    index = np.array(list(product(range(count), repeat=d)), dtype=int).reshape(count**d, d)
    return points[index], (np.log(weights) + points**2 / 2)[index].sum(axis=1)


def adapted(
    integrand: Integrand, normals: Normals, most_rounds: int, unsettled: float = 0.02
) -> Normals:
    """Move each normal to its integrand, by Newton's steps on differences over one sd.

    Differences so long follow the bulk of a skewed integrand better than its mode would. It stops
    once the share of the subjects that move a little is `unsettled`, since one with two peaks may
    swing for ever. If that is 1, its one round is a smooth function of the integrand.
    """

    def height(effects: Array) -> Array:
        return np.fmax(integrand(effects), -1e150)

    here = height(normals.centre)
    for done in range(1, most_rounds + _LATE_ROUNDS if most_rounds else 0):
        slope, bend = _differences(height, normals, here)
        # Flattening so large an integrand keeps its mode, and keeps its normal wide enough to see.
        flattening = (np.abs(here) / _LARGE).clip(1)
        slope, bend = slope / flattening[:, None], bend / flattening[:, None, None]
        bends, turns = _eigen(bend)
        along = np.einsum("sij,si->sj", turns, slope)
        # Where it is not concave, look twice as far.
        along = np.where(bends > 0, along / bends.clip(1e-4), along.clip(-2, 2))
        stretch = np.where(bends > 0, bends.clip(1e-2, 1e2) ** -0.5, 2.0)
        moves = np.maximum(np.abs(along), np.abs(np.log(stretch))).max(axis=1)
        is_near = unsettled == 1 or not moves.max() > _LAST_MOVE
        if is_last := is_near and (moves > _SETTLED).mean() <= unsettled:
            # A last step goes unchecked, so it stays short.
            along = (np.einsum("sij,si->sj", turns, slope) / bends.clip(0.25)).clip(
                -_LAST_MOVE, _LAST_MOVE
            )
            stretch = bends.clip(0.25, 16) ** -0.5
        step = np.einsum("sij,sj->si", turns, along)
        for _ in range(0 if is_last else _RETREATS):
            there = height(normals.at(step))
            if not (is_lower := there < here - 0.5).any():
                break
            step[is_lower] /= 4
        # The symmetric root keeps the nodes from turning between rounds.
        turn = stretch[..., None] if step.shape[1] == 1 else (turns * stretch[:, None]) @ turns.mT
        root = normals.root * turn if step.shape[1] == 1 else normals.root @ turn
        normals = Normals(normals.at(step), root, normals.log_volume + np.log(stretch).sum(axis=1))
        # Nodes that are far too wide would give too large an integral, which a search would seek.
        if is_last or (done >= most_rounds and np.median(bends.max(axis=1)) < _TOO_WIDE):
            break
        here = there
    return normals


def adapted_unless_wild(
    integrand: Integrand, normals: Normals, most_rounds: int, unsettled: float = 0.02
) -> Normals:
    """The same, as a guide for another integrand. A flattened normal is no guide, so it stays."""
    found = adapted(integrand, normals, most_rounds, unsettled)
    return found.where(integrand(found.centre) > -_LARGE, normals)


def _eigen(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] == 1:
        return matrices[:, 0], np.ones(matrices.shape)
    bends, turns = np.linalg.eigh(matrices)
    return bends, turns


def _differences(height: Integrand, normals: Normals, here: Array) -> tuple[Array, Array]:
    """The slope, and minus the second derivatives, in standard units."""
    n, d = normals.centre.shape
    slope, bend, identity = np.empty((n, d)), np.empty((n, d, d)), np.eye(d)

    def either_side(node: Array) -> Iterator[Array]:
        return (height(normals.at(side * node)) - here for side in (1, -1))

    for i in range(d):
        ahead, behind = either_side(identity[i])
        slope[:, i], bend[:, i, i] = (ahead - behind) / 2, -(ahead + behind)
    for i, j in combinations(range(d), 2):
        diagonal = -sum(either_side((identity[i] + identity[j]) / np.sqrt(2)))
        bend[:, i, j] = bend[:, j, i] = diagonal - (bend[:, i, i] + bend[:, j, j]) / 2
    return slope, bend
