"""L-BFGS, for models with so many coordinates that a Hessian would cost more than the search.

SciPy's is not used for the reasons given in `newton`.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.curvature import Function
from pymc_dm.optimise.newton import line_search

_MEMORY = 25
# The scales are measured again after this many steps, by this many calls.
_STEPS_A_SCALING, _PROBES = 60, 10
# One of these steps does about as much as this share of a Newton step.
STEPS_AN_ITERATION = 8


def lacks_hessian(objective: Objective, at: Evaluation) -> bool:
    """Whether a Hessian at `at` would cost more than the passes over the rows that it saves."""
    return objective.is_wide and (at.exact_hessian is None or objective.sample is objective)


def information(objective: Objective, at: Evaluation) -> Array:
    """Roughly the diagonal of the information, from gradients with random signs on the cells."""
    if (sample := objective.sample) is not objective:
        return information(sample, sample.divergence(at.x))
    root, rng = np.sqrt(np.abs(at.omega)), np.random.default_rng(0)
    signs = (rng.integers(2, size=root.shape) * 2 - 1 for _ in range(_PROBES))
    sums = [objective.weighted_loss(at.x, root * each).gradient for each in signs]
    return np.asarray(
        np.nan_to_num(np.mean(at.scales.slope(np.array(sums)) ** 2, axis=0), posinf=0)
    )


def descent(
    objective: Objective, function: Function, at: Evaluation, tol: float
) -> Iterator[Evaluation]:
    """Ever lower points, until the step that is left seems shorter than `tol`, or none is found."""
    short = 0
    while True:
        inverse = _inverse_information(objective, at)
        pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        direction = -inverse * at.slope
        for done in range(_STEPS_A_SCALING):
            direction /= max(1.0, np.abs(direction / at.max_step).max())
            if (lower := line_search(function, at, at.scales.move(direction))) is None:
                if not done:
                    return
                break
            moved, change = at.step_to(lower), lower.slope - at.slope
            if (bend := moved.dot(change)) > 1e-300:
                pairs.append((moved, change, 1 / bend))
            at, direction = lower, -_solved(pairs, inverse, lower.slope)
            yield at
            # The estimate is too hopeful after a single lucky step.
            short = short + 1 if abs(direction.dot(at.slope)) <= tol**2 else 0
            if short == 3:
                return


def scaled_slope(objective: Objective, at: Evaluation) -> float:
    """The gradient's length, with each coordinate in units of one observation's standard error."""
    return float(np.sqrt(at.slope**2 @ _inverse_information(objective, at)))


def _inverse_information(objective: Objective, at: Evaluation) -> Array:
    # A coordinate that only its prior moves has about one observation's information.
    return 1 / (information(objective, at) + at.natural_step**-2 / objective.n_observations)


def _solved(pairs: deque[tuple[Array, Array, float]], inverse: Array, gradient: Array) -> Array:
    """The two-loop recursion."""
    step, amounts = gradient.copy(), []
    for moved, change, scale in reversed(pairs):
        amounts.append(scale * moved.dot(step))
        step -= amounts[-1] * change
    step *= inverse
    if pairs:
        _, change, scale = pairs[-1]
        step /= scale * change.dot(inverse * change)
    for (moved, change, scale), amount in zip(pairs, reversed(amounts), strict=True):
        step += (amount - scale * change.dot(step)) * moved
    return step
