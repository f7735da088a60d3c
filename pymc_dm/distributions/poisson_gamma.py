"""The Poisson-gamma distribution, in closed form."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV

from pymc_dm.distributions.draws import MixedPoissonRV, draw
from pymc_dm.distributions.numerics import as_float64, stirling_error


class PoissonGammaRV(MixedPoissonRV):
    name = "poisson_gamma"
    _print_name = ("PoissonGamma", "\\operatorname{PoissonGamma}")

    @staticmethod
    def draw_rate(parameters: Any, size: Any, rng: Any) -> list[Any]:
        alpha, beta = parameters
        return draw(GammaRV(), [alpha, 1 / beta], size, rng)


class PoissonGamma(Discrete):
    """A Poisson count whose rate has a gamma distribution.

    This is the negative binomial with mean ``alpha / beta`` and variance
    ``alpha / beta * (1 + 1 / beta)``. It stays accurate as it nears its Poisson limit.

    Parameters
    ----------
    alpha : tensor_like of float
        The gamma's shape, positive.
    beta : tensor_like of float
        The gamma's rate, positive.

    Examples
    --------
    >>> with pm.Model():
    ...     w = pm.Dirichlet("w", [1, 1])
    ...     alpha = pm.Gamma("alpha", 2, 0.2, shape=2)
    ...     beta = pm.Gamma("beta", 2, 1, shape=2)
    ...     y = pm.Mixture("y", w, dm.PoissonGamma.dist(alpha, beta), observed=counts)
    """

    rv_type = PoissonGammaRV
    rv_op = PoissonGammaRV.rv_op

    @classmethod
    def dist(cls, alpha: Any, beta: Any, **kwargs: Any) -> TensorVariable:
        """The distribution with no name, as a mixture's component or for `pm.logp`."""
        return super().dist([as_float64(alpha), as_float64(beta)], **kwargs)

    # PyMC calls these three as plain functions.
    def support_point(rv: Any, size: Any, alpha: Any, beta: Any) -> TensorVariable:
        return pt.full(size, pt.floor(alpha / beta))

    def logp(value: Any, alpha: Any, beta: Any) -> TensorVariable:
        count = pt.maximum(as_float64(value), 0)
        log_alpha, log_beta = pt.log(alpha), pt.log(beta)
        # lgamma(alpha + count) - lgamma(alpha) - count log(alpha), with the huge terms cancelled
        # on paper. Here softplus(log(x)) is log1p(x), with a gradient that cannot overflow.
        excess = (
            (alpha + count - 0.5) * pt.softplus(pt.log(count) - log_alpha)
            - count
            + stirling_error(alpha + count)
            - stirling_error(alpha)
        )
        log_mass = (
            excess
            + count * (log_alpha - pt.softplus(log_beta))
            - alpha * pt.softplus(-log_beta)
            - pt.gammaln(count + 1)
        )
        return _checked(pt.switch(pt.lt(value, 0), -np.inf, log_mass), alpha, beta)

    def logcdf(value: Any, alpha: Any, beta: Any) -> TensorVariable:
        count = pt.floor(pt.maximum(as_float64(value), 0))
        # Past this point the incomplete beta function loses more digits than the limit does.
        is_poisson = (alpha * beta > 1e15) & (beta > 1e6)
        shape, rate = pt.switch(is_poisson, 1.0, alpha), pt.switch(is_poisson, 1.0, beta)
        cdf = pt.switch(
            is_poisson,
            pt.gammaincc(count + 1, alpha / beta),
            pt.betainc(shape, count + 1, rate / (1 + rate)),
        )
        log_cdf = pt.switch(pt.isinf(count), 0.0, pt.log(cdf))
        return _checked(pt.switch(pt.lt(value, 0), -np.inf, log_cdf), alpha, beta)


def _checked(result: TensorVariable, alpha: Any, beta: Any) -> TensorVariable:
    return check_parameters(result, alpha > 0, beta > 0, msg="alpha > 0, beta > 0")
