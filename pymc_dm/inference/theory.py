"""The constants of the method's theorems, measured at an estimate."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pymc_dm.arrays import Array
from pymc_dm.inference.godambe import Godambe
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.curvature import Function, hessian
from pymc_dm.optimise.limited_memory import lacks_hessian

_POWER_STEPS, _SETTLED = 30, 1e-5


class Theory(NamedTuple):
    """What a result must hold for its diagnostics to need no model."""

    # These two are on the directions that the data determine, and NaN if there are none.
    contraction_factor: float
    least_eigenvalue: float
    # The mean under the model, as an outlier's own score has no bound.
    mean_score_norm: float
    largest_adjustment: float


def local_theory(
    objective: Objective, at: Evaluation, godambe: Godambe, empty_cost: float
) -> Theory:
    """Measure them, for the price of one more Hessian."""
    objective = objective.rescaled(at.scales)
    return Theory(
        *_curvatures(objective, at, godambe),
        godambe.mean_score_norm,
        _largest_adjustment(objective, at.x, empty_cost),
    )


def _curvatures(objective: Objective, at: Evaluation, godambe: Godambe) -> tuple[float, float]:
    """The spectral radius of ``I - H_Q^-1 H``, and the least eigenvalue of H."""
    is_costly = lacks_hessian(objective, at)
    if (sample := objective.sample) is not objective and not is_costly:
        objective, at = sample, sample.divergence(at.x)
        sensitivity = hessian(sample.divergence, at)
    else:
        axes = godambe.steps / godambe.unit
        sensitivity = axes.T @ godambe.sensitivity @ axes
    # Q has the same value and gradient as D here.
    surrogate = partial(objective.surrogate, log_target=objective.log_target(at))
    if is_costly:
        return _by_iteration(surrogate, at, godambe)
    unit, flat = godambe.unit, godambe.flat
    basis = unit[:, None] * (null_space(flat.T) if flat.size else np.eye(len(unit)))
    of_q, of_d = (basis.T @ each @ basis for each in (hessian(surrogate, at), sensitivity))
    if not (basis.size and np.isfinite([of_q, of_d]).all() and np.isfinite(godambe.inverse).all()):
        return np.nan, np.nan
    rates = 1 - np.linalg.eigvals(np.linalg.pinv(of_q) @ of_d)
    # By way of the inverse, which keeps its digits when the coordinates differ in scale.
    return float(np.abs(rates).max()), float(1 / np.linalg.eigvalsh(godambe.inverse)[-1])


def _by_iteration(surrogate: Function, at: Evaluation, godambe: Godambe) -> tuple[float, float]:
    """The same with no second Hessian, by power iteration on ``H^-1 H_Q`` and on ``H^-1``."""
    inverse, rate, size = godambe.inverse, np.nan, np.nan
    slowest = flattest = inverse @ (
        np.random.default_rng(0).standard_normal(len(at.x)) / godambe.unit
    )
    for _ in range(_POWER_STEPS if slowest.any() else 0):
        slowest = slowest / np.sqrt(slowest @ godambe.sensitivity @ slowest)
        bent = (surrogate(at.x + 1e-5 * slowest).gradient - at.gradient) / 1e-5
        before, rate, slowest = rate, 1 - 1 / (slowest @ bent), inverse @ bent
        if abs(rate - before) < _SETTLED:
            break
    for _ in range(_POWER_STEPS if flattest.any() else 0):
        flattest = inverse @ (flattest / np.linalg.norm(flattest))
        size = float(np.linalg.norm(flattest))
    return abs(float(rate)), float(1 / size)


def _largest_adjustment(objective: Objective, x: Array, empty_cost: float) -> float:
    """The supremum of ``|A|``. A increases, so this is at an empty cell or at a far outlier."""
    # Further out, a user's own generator has lost its digits.
    near, middle, far = objective.adjustment(x, np.array([5.0, 10.0, 15.0]))
    first, second = middle - near, far - middle
    if abs(second) > 1e-8:
        # Aitken's extrapolation.
        far = far + second**2 / (first - second) if second < 0.99 * first else np.inf
    return max(float(np.round(far, 10)), empty_cost)
