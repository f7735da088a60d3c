"""Finds lower points where the gradient is zero, or too small to follow."""

import numpy as np

from pymc_dm.arrays import EPS, Array
from pymc_dm.optimise.curvature import At, Function, spectrum

# In the units of a coordinate that is a logarithm.
_WIDEST_PLATEAU = 30
# A smaller curvature is next to none in a log-likelihood.
_FLAT = 0.05


def leave_saddle(
    function: Function[At], at: At, curvature: Array, gain: float | None = None
) -> At | None:
    """A point lower by `gain` along the Hessian's most negative direction, if it has one.

    By default the gain need only be well above rounding error.
    """
    values, vectors, unit = spectrum(curvature)
    if values[0] > -1e-4:
        return None
    direction = vectors[:, 0] / unit * at.precision.size**0.5
    direction /= max(1.0, np.abs(direction / at.natural_step).max())
    gain = gain or max(1e-12, 100 * rounding_error(function, at))
    for length in 0.5 * 0.25 ** np.arange(6):
        for sign in (1, -1):
            trial = function(at.after(sign * length * direction))
            if trial.value < at.value - gain:
                return trial
    return None


def leave_plateau(function: Function[At], at: At, curvature: Array, gain: float) -> At | None:
    """A point lower by `gain`, far along a coordinate in which the function is flat.

    So it is in the logarithm of a scale or a probability that is all but zero.
    """
    is_flat = ~at.scales.is_linear & (np.abs(curvature.diagonal()) * at.scales.unit**2 < _FLAT)
    for downhill in np.diag(-np.sign(at.slope) * at.scales.unit)[is_flat]:
        best, length, stride = at, 0, 2
        # The dip before the far wall is narrow, so the strides lengthen and then shorten again.
        is_walled = False
        while stride and length < _WIDEST_PLATEAU and best.value >= at.value - gain:
            trial = function(at.after((length + stride) * downhill))
            if trial.value < best.value + gain / 50:
                best, length = trial, length + stride
            else:
                is_walled = True
            stride = stride // 2 if is_walled else 2 * stride
        if (fall := at.value - best.value) > gain and _is_smooth(function, best, downhill, fall):
            return best
    return None


def _is_smooth(function: Function[At], at: At, step: Array, fall: float) -> bool:
    """Far out, a log-probability may be the difference of huge terms, and a fall only rounding."""
    for other in (function(at.after(share * step)) for share in (-0.03, 0.03)):
        expected = (at.gradient + other.gradient) @ (other.x - at.x) / 2
        if not abs(other.value - at.value - expected) < min(fall / 10, _FLAT):
            return False
    return True


def rounding_error(function: Function[At], at: At) -> float:
    """The noise in the function's value, from how it varies over a few tiny steps."""
    # The longer steps are for a parameter that is added to a huge count, and so is rounded.
    tiny = [np.maximum(size * at.natural_step, np.spacing(np.abs(at.x))) for size in (1e-12, 1e-8)]
    nearby = [function(at.after(step * size)) for size in tiny for step in (-3, -1, 1, 2, 5)]
    errors = [
        abs(each.value - at.value - (at.gradient + each.gradient) @ (each.x - at.x) / 2)
        for each in nearby
        if each.value < np.inf
    ]
    return max([EPS * abs(at.value), *errors])
