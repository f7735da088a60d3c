"""The Poisson-lognormal distribution, by a quadrature placed for each count."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable

from pymc_dm.distributions.draws import MixedPoissonRV, draw
from pymc_dm.distributions.numerics import LOG_SQRT_2PI, as_float64, clip, held, leading

# The nodes cover the range in which the integrand is within exp(-_DROP) of its peak.
_DROP = 22.0
# The trapezoid rule converges geometrically on such a range. The nodes crowd towards its upper
# end, where exp(-rate) cuts the integrand off far more sharply than a wide normal does.
_STEPS = np.linspace(0, 2.5, 40)
_FROM_TOP = np.expm1(_STEPS) / np.expm1(_STEPS[-1])
_LOG_WEIGHTS = _STEPS + math.log(_STEPS[1] / np.expm1(_STEPS[-1]))


class PoissonLogNormalRV(MixedPoissonRV):
    name = "poisson_lognormal"
    _print_name = ("PoissonLogNormal", "\\operatorname{PoissonLogNormal}")

    @staticmethod
    def draw_rate(parameters: Any, size: Any, rng: Any) -> list[Any]:
        return draw(pt.random.lognormal, parameters, size, rng)


class PoissonLogNormal(Discrete):
    """A Poisson count whose log rate has a normal distribution.

    Its mean is ``m = exp(mu + sigma**2 / 2)``, and its variance ``m + m**2 * expm1(sigma**2)``.

    Parameters
    ----------
    mu : tensor_like of float
        The mean of the log rate.
    sigma : tensor_like of float
        The standard deviation of the log rate, positive.

    Examples
    --------
    >>> with pm.Model():
    ...     w = pm.Dirichlet("w", [1, 1])
    ...     mu = pm.Normal("mu", 0, 3, shape=2)
    ...     sigma = pm.HalfNormal("sigma", 1, shape=2)
    ...     y = pm.Mixture("y", w, dm.PoissonLogNormal.dist(mu, sigma), observed=counts)
    """

    rv_type = PoissonLogNormalRV
    rv_op = PoissonLogNormalRV.rv_op

    @classmethod
    def dist(cls, mu: Any, sigma: Any, **kwargs: Any) -> TensorVariable:
        """The distribution with no name, as a mixture's component or for `pm.logp`."""
        return super().dist([as_float64(mu), as_float64(sigma)], **kwargs)

    # PyMC calls these two as plain functions.
    def support_point(rv: Any, size: Any, mu: Any, sigma: Any) -> TensorVariable:
        # The median rate: the mean lies far out in the tail when sigma is large.
        return pt.full(size, pt.floor(pt.exp(mu)))

    def logp(value: Any, mu: Any, sigma: Any) -> TensorVariable:
        log_mass = _log_mass(pt.maximum(as_float64(value), 0), mu, sigma)
        log_mass = pt.switch(pt.lt(value, 0), -np.inf, log_mass)
        return check_parameters(log_mass, sigma > 0, msg="sigma > 0")


def _log_mass(count: TensorVariable, mu: TensorVariable, sigma: TensorVariable) -> TensorVariable:
    """Integrate over z = (log(rate) - mu) / sigma, which stays well scaled as sigma nears 0."""
    peak = held(_peak(count, mu, sigma))
    log_rate = mu + sigma * peak
    rate = pt.exp(log_rate)
    below, above = map(held, _reach(rate, sigma))
    width = below + above

    # Each node is measured against the peak, so a huge count's huge terms appear only once.
    offset = above - width * leading(_FROM_TOP, peak.ndim)
    step = sigma * offset
    change = count * step - rate * pt.expm1(step) - offset * (peak + offset / 2)
    # The change is never positive, but rounding can make it overflow at absurd parameters.
    terms = pt.exp(clip(change, -700, 10) + leading(_LOG_WEIGHTS, peak.ndim))
    at_peak = count * log_rate - rate - pt.gammaln(count + 1) - peak**2 / 2 - LOG_SQRT_2PI
    return at_peak + pt.log(width * terms.sum(axis=0))


def _peak(count: TensorVariable, mu: TensorVariable, sigma: TensorVariable) -> TensorVariable:
    """The z at which the integrand peaks: where z = sigma (count - rate)."""
    log_variance = 2 * pt.log(sigma)
    # With v = log(sigma^2 rate) the condition is v + exp(v) = target. Newton's method starts
    # within 0.57 of the root, and so reaches machine precision in four steps.
    target = log_variance + mu + sigma**2 * count
    v = pt.minimum(target, pt.log(pt.maximum(target, 1)))
    for _ in range(4):
        v = v - (v + pt.exp(v) - target) / (1 + pt.exp(v))
    log_rate = v - log_variance
    # The two expressions are equal, and each is accurate where the other is not.
    return pt.switch(v > 0, (log_rate - mu) / sigma, sigma * (count - pt.exp(log_rate)))


def _reach(rate: TensorVariable, sigma: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Distances below and above the peak at which the integrand has fallen by _DROP or more.

    At a distance d it has fallen by ``rate (exp(sigma d) - 1 - sigma d) + d^2 / 2``.
    """
    ratio = _DROP / rate
    bound = ratio + pt.sqrt(2 * ratio)
    below = pt.minimum(bound / sigma, math.sqrt(2 * _DROP))
    above = pt.minimum(pt.log1p(bound) / sigma, pt.sqrt(2 * _DROP / (1 + sigma**2 * rate)))
    return below, above
