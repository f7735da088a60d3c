"""Recognises a compound that is a Poisson-gamma or a Poisson-lognormal, which are far quicker."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Exp, Identity, Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import GammaRV, LogNormalRV, NormalRV, PoissonRV

from pymc_dm.distributions.numerics import as_float64
from pymc_dm.distributions.poisson_gamma import PoissonGamma
from pymc_dm.distributions.poisson_lognormal import PoissonLogNormal

# A row may have an exposure or a spread of zero, which the closed forms reach only as a limit.
_TINY = 1e-100


class _Line(NamedTuple):
    """`intercept + slope * t`, or its exp. t is the latent value if normal, and else its log."""

    intercept: Any
    slope: Any
    is_exponential: bool


def closed_form(
    kernel: Callable[[TensorVariable], TensorVariable],
    mixing: TensorVariable,
    size: Any,
    needs_cdf: bool,
) -> TensorVariable | None:
    """The same distribution as `Compound.dist(kernel, mixing, size=size)`, or None."""
    op, latent = mixing.owner.op, pt.dscalar()
    counts = kernel(latent).owner
    if not (isinstance(counts.op, PoissonRV) and isinstance(op, GammaRV | LogNormalRV | NormalRV)):
        return None
    (rate,) = counts.op.dist_params(counts)
    line = _line(rate, latent, not isinstance(op, NormalRV))
    if line is None or not line.is_exponential:
        return None
    first, second = map(as_float64, op.dist_params(mixing.owner))
    if isinstance(op, GammaRV):
        # A positive latent value can only have been multiplied, so the slope is 1.
        return PoissonGamma.dist(first, pt.exp(-line.intercept) / second, size=size)
    if needs_cdf:
        return None
    spread = pt.abs(line.slope) * second + _TINY
    return PoissonLogNormal.dist(line.intercept + line.slope * first, spread, size=size)


def _line(graph: TensorVariable, latent: TensorVariable, is_positive: bool) -> _Line | None:
    """The graph as a `_Line`, if it applies only sums, products and one `exp` to the latent."""
    if graph is latent:
        return _Line(as_float64(0), as_float64(1), is_positive)
    used = [each for each in graph.owner.inputs if latent in ancestors([each])]
    if len(used) != 1 or (line := _line(used[0], latent, is_positive)) is None:
        return None
    others = [as_float64(each) for each in graph.owner.inputs if each is not used[0]]
    match getattr(graph.owner.op, "scalar_op", graph.owner.op), line.is_exponential:
        case DimShuffle() | Identity(), _:
            return line
        case Add(), False:
            return line._replace(intercept=pt.add(line.intercept, *others))
        case Mul(), False:
            return _Line(pt.mul(line.intercept, *others), pt.mul(line.slope, *others), False)
        case Mul(), True:
            return line._replace(intercept=line.intercept + pt.log(pt.mul(*others) + _TINY))
        case Exp(), False:
            return line._replace(is_exponential=True)
    return None
