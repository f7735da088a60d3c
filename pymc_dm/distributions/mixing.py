"""The log density of a mixing distribution, in a form that suits the quadrature."""

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BetaRV, GammaRV

from pymc_dm.distributions.numerics import LOG_SQRT_2PI, stirling_error


def mixing_logp(mixing: TensorVariable, latent: TensorVariable) -> TensorVariable:
    """`pm.logp`, with more accurate formulas for the gamma and the beta.

    A fit to data with no overdispersion drives their shapes up until PyMC's formulas are all
    rounding error. Its beta also has the wrong gradient at a shape of exactly 1, a common start.
    """
    op = mixing.owner.op
    if not isinstance(op, GammaRV | BetaRV):
        return pm.logp(mixing, latent)
    first, second = op.dist_params(mixing.owner)
    if isinstance(op, GammaRV):
        logp = _gamma_logp(latent, first, first * second)
    else:
        total = first + second
        logp = (
            _gamma_logp(latent, first, first / total)
            + _gamma_logp(1 - latent, second, second / total)
            - _log_height(total)
        )
    return check_parameters(logp, first > 0, second > 0, msg="alpha > 0, beta > 0")


def _gamma_logp(x: TensorVariable, shape: TensorVariable, mean: TensorVariable) -> TensorVariable:
    excess = pt.log(x) - pt.log(mean)
    return _log_height(shape) - shape * (pt.expm1(excess) - excess) - pt.log(x)


def _log_height(shape: TensorVariable) -> TensorVariable:
    """The log density at 1 of the gamma whose mean is 1."""
    return pt.log(shape) / 2 - LOG_SQRT_2PI - stirling_error(shape)
