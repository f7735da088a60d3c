"""The tail of a weighted sum of chi-squares."""

import numpy as np
import scipy

from pymc_dm.arrays import Array

# The integrand has no singularity within pi / 8 of this ray, so the trapezoid rule is exact to
# rounding error with this step.
_RAY = np.exp(3j * np.pi / 8)
_STEP = 0.05


def weighted_tail(x: float, weights: Array) -> float:
    """``P(sum(weights * Z**2) > x)`` for independent standard normals, and positive weights.

    The moment generating function is inverted on a path through the saddle point, where nothing
    cancels, so that a tiny probability has as many correct digits as a large one.
    """
    x, weights = x / weights.max(), weights / weights.max()
    if x <= 0:
        return 1.0
    if x > 2000 + 5 * len(weights):
        return 0.0

    def slope(s: float) -> float:
        return float((weights / (1 - 2 * weights * s)).sum() - x - 1 / s)

    saddle = scipy.optimize.brentq(slope, 1e-12, 0.5 - 1e-12)
    along = min(saddle, 0.5 - saddle) * np.exp(np.arange(-40, 80, _STEP)) * _RAY
    s = saddle + along
    with np.errstate(under="ignore"):
        terms = np.exp(-np.log1p(-2 * np.outer(s, weights)).sum(axis=1) / 2 - s * x) * along / s
    return float(np.clip(terms.imag.sum() * _STEP / np.pi, 0, 1))
