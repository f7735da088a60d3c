"""Finds a scale that multiplies standardised effects, where a joint mode says nothing of it."""

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_dm.arrays import Array
from pymc_dm.errors import IdentifiabilityWarning, listing, warn
from pymc_dm.solver.problem import Problem

# A relative change. Central differences over it are good to about its square.
_STEP = 1e-4


def warn_if_non_centred(problem: Problem, x: Array) -> None:
    """Warn of a variable whose growth the likelihood cannot tell from that of some effects."""
    parameters = problem.mixture.parameters
    variables, values = parameters.variables, parameters.constrain(x)
    effects = [
        place
        for place, each in enumerate(variables)
        if values[place].size > 1 and set(variables).isdisjoint(ancestors(each.owner.inputs))
    ]

    def log_joint(place: int, factor: float) -> Array:
        moved = parameters.unconstrain(
            [*values[:place], factor * values[place], *values[place + 1 :]]
        )
        return np.concatenate(
            [e.subsample.model_at(moved).log_joint.ravel() for e in problem.parts]
        )

    changes = [
        np.nan_to_num(log_joint(place, 1 + _STEP) - log_joint(place, 1 - _STEP), posinf=0, neginf=0)
        for place in range(len(variables) if effects else 0)
    ]
    scales = []
    for place, change in enumerate(changes):
        larger = [changes[each] for each in effects if values[each].size > values[place].size]
        if larger and (size := np.linalg.norm(change)) > _STEP**2:
            others = np.column_stack(larger)
            if np.linalg.norm(change - others @ np.linalg.lstsq(others, change)[0]) < _STEP * size:
                scales.append(repr(variables[place].name))
    if scales:
        warn(
            f"The data determine {listing(scales)} only in a product with other variables, as they "
            "do the scale of non-centred effects. The joint mode then shrinks the effects and "
            "inflates the scale, so neither is an estimate. Pass marginalize=True to integrate the "
            "effects out, or use dm.sample.",
            IdentifiabilityWarning,
        )
