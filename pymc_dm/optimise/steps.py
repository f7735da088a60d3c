"""One iteration of each algorithm: a function from a search to a lower one, or to None."""

from collections.abc import Callable
from functools import partial

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.curvature import Function
from pymc_dm.optimise.newton import Iterate, measured, minimise, quasi_newton_step

Step = Callable[[Objective, Iterate], Iterate | None]


def joint(objective: Objective, iterate: Iterate) -> Iterate | None:
    """Minimise Q over all the parameters. With Kullback-Leibler this is EM."""
    at = iterate.at
    return _towards(objective, at, minimise(_surrogate(objective, at), at.x))


def blockwise(objective: Objective, iterate: Iterate) -> Iterate | None:
    """Minimise Q over the components, then over the weights."""
    at, weights = iterate.at, objective.weight_coordinates
    surrogate = _surrogate(objective, at)
    x = minimise(surrogate, at.x, free=~weights)
    return _towards(objective, at, minimise(surrogate, x, free=weights))


def dm_mix(objective: Objective, iterate: Iterate) -> Iterate | None:
    """Minimise Q over the components, then set each weight in proportion to its sum of omega."""
    at, weights = iterate.at, objective.weight_coordinates
    surrogate = _surrogate(objective, at)
    x = minimise(surrogate, at.x, free=~weights)
    # The weighted likelihood has that proportion as its maximum, in any parametrisation.
    x = minimise(partial(objective.weighted_loss, omega=surrogate(x).omega), x, free=weights)
    return _fixed_point_step(objective, iterate, x)


def reweighted(objective: Objective, iterate: Iterate) -> Iterate | None:
    """Hold omega fixed, and maximise the weighted likelihood."""
    at = iterate.at
    x = minimise(partial(objective.weighted_loss, omega=at.omega), at.x)
    return _fixed_point_step(objective, iterate, x)


def accelerated(objective: Objective, iterate: Iterate) -> Iterate | None:
    """A quasi-Newton step if that lowers D, and otherwise a step on the surrogate."""
    if iterate.curvature is None and (sample := objective.sample) is not objective:
        rough = measured(sample.divergence, sample.divergence(iterate.at.x))
        iterate = Iterate(iterate.at, rough.curvature)
    return quasi_newton_step(objective.divergence, iterate) or joint(objective, iterate)


STEPS: dict[str, Step] = {
    "auto": accelerated,
    "joint": joint,
    "blockwise": blockwise,
    "dm-mix": dm_mix,
    "reweighted": reweighted,
}


def _surrogate(objective: Objective, given: Evaluation) -> Function:
    return partial(objective.surrogate, log_target=objective.log_target(given))


def _towards(objective: Objective, at: Evaluation, x: Array) -> Iterate | None:
    """Move to `x`, or back towards `at` until D falls."""
    for _ in range(20):
        trial = objective.divergence(x)
        if trial.value < at.value:
            return Iterate(trial)
        is_tiny = abs(at.gradient.dot(x - at.x)) < at.precision.invisible
        if is_tiny and trial.value < at.value + 1e-12:
            # A shorter step could differ only by rounding error.
            break
        x = (x + at.x) / 2
    return None


def _fixed_point_step(objective: Objective, iterate: Iterate, x: Array) -> Iterate | None:
    """Guard an update that, unlike a minimum of Q, can overshoot or point uphill."""
    at = iterate.at
    lower = _towards(objective, at, x)
    if lower is None:
        return joint(objective, iterate)
    if at.value - lower.at.value < 0.1 * (at.gradient @ (at.x - lower.at.x)):
        # It landed about as high on the far side of the valley, and would swing for ever.
        halfway = objective.divergence((at.x + lower.at.x) / 2)
        if halfway.value < lower.at.value:
            return Iterate(halfway)
    return lower
