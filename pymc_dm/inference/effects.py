"""Each subject's effects, given its rows: their means, their sds and draws of them."""

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.inference.delta import Reported
from pymc_dm.latent.estimate import Estimate
from pymc_dm.latent.ownership import NONE, SEVERAL, owners_of

# With more numbers than this in all, the effects have no draws.
_MOST_DRAWN = 2 * 10**7


def conditional_effects(
    estimate: Estimate, points: Array, steps: Array, rng: np.random.Generator
) -> dict[str, Reported]:
    """The effects, and each Deterministic whose entries depend on one subject each.

    `points` are draws of the parameters, and `steps` lead to them along the axes.
    """
    criterion, at = estimate.criterion, estimate.run.at
    family = criterion.family
    if not at.normals:
        return {}
    names, function = family.conditional.of_effects
    here = at.normals[0]

    def moved(is_changed: Array) -> list[Array]:
        effects = here.at(is_changed[:, None] * np.linspace(1, 2, family.n_effects))
        return function(at.x, *family.latents(0, effects))

    owners = owners_of(moved, family.n_slots)
    # About a value nearby, so that a small variance keeps its digits.
    origins = function(at.x, *family.latents(0, here.centre))
    sums = [np.zeros((2, *each.shape)) for each in origins]
    for k, node, latents in criterion.states(at.normals):
        chance = at.posterior.shares[k] * at.at_nodes[k, node]
        for own, origin, values, total in zip(
            owners, origins, function(at.x, *latents), sums, strict=True
        ):
            weight = chance[np.where(own == NONE, 0, own)]
            total += weight * np.array([values - origin, (values - origin) ** 2])

    is_drawn = len(points) * sum(each.size for each in origins) <= _MOST_DRAWN
    draws = [
        function(x, *_drawn(estimate, step, rng))
        for x, step in zip(points, steps, strict=True)
        if is_drawn
    ]
    found, far = {}, [moved(np.full(family.n_slots, each)) for each in (-1e9, 1e9)]
    for place, (name, own, origin, (first, second)) in enumerate(
        zip(names, owners, origins, sums, strict=True)
    ):
        if not (own == SEVERAL).any():
            unbounded = np.full(origin.shape, np.inf)
            is_positive = all((each[place] >= 0).all() for each in far)
            found[name] = Reported(
                origin + first,
                np.sqrt((second - first**2).clip(0)),
                np.array([each[place] for each in draws]).reshape(-1, *origin.shape),
                np.zeros((*origin.shape, 0)),
                np.zeros(origin.shape) if is_positive else -unbounded,
                unbounded,
            )
    return found


def _drawn(estimate: Estimate, step: Array, rng: np.random.Generator) -> list[Array]:
    """The latent arrays for one draw. A subject's effects make up for a change in the others'."""
    family, at = estimate.criterion.family, estimate.run.at
    labels = (rng.random(family.n_slots) > at.posterior.shares.cumsum(axis=0)[:-1]).sum(axis=0)
    standard = rng.standard_normal(at.normals[0].centre.shape)
    by_class = np.array([each.at(standard) for each in at.normals])
    by_class += np.tensordot(step, estimate.following, 1)
    effects = by_class[labels, np.arange(family.n_slots)]
    return [labels.reshape(family.label_shape), *family.latents(0, effects)[1:]]
