"""Maps the real line onto the support of a mixing distribution."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob import transforms
from pytensor.tensor import TensorVariable

from pymc_dm.distributions.numerics import as_float64
from pymc_dm.distributions.pymc_private import pymc_private
from pymc_dm.errors import UnsupportedModelError

# The closest that the latent value may come to a bound: to zero, and as a share of any other bound.
_TINY = 1e-100
_NEAR = 2.0**-36
# The largest share of an interval that is given up at each end.
_MARGIN = 0.01
_FAR = -math.log(_TINY)


@dataclass(frozen=True)
class Line:
    """The whole line, on which the coordinate t is the latent value itself."""

    # The range of t in which the latent value can be told from its bounds.
    limits: tuple[Any, Any] | None = None

    def latent(self, t: TensorVariable) -> tuple[TensorVariable, Any]:
        """The latent value at `t`, and the log of its derivative."""
        return t, 0.0

    def coordinate(self, latent: TensorVariable) -> TensorVariable:
        return latent


@dataclass(frozen=True)
class HalfLine:
    """The values on one side of a bound: t is the log of their distance from it."""

    bound: Any
    direction: int

    @property
    def limits(self) -> tuple[Any, Any]:
        return pt.log(pt.maximum(_NEAR * pt.abs(self.bound), _TINY)), _FAR

    def latent(self, t: TensorVariable) -> tuple[TensorVariable, Any]:
        return self.bound + self.direction * pt.exp(t), t

    def coordinate(self, latent: TensorVariable) -> TensorVariable:
        return pt.log(pt.abs(latent - self.bound))


@dataclass(frozen=True)
class Interval:
    """The values between two bounds: t is the logit of their position."""

    lower: Any
    upper: Any

    @property
    def limits(self) -> tuple[Any, Any]:
        width = self.upper - self.lower
        low = _NEAR * pt.abs(self.lower) / width
        high = pt.maximum(low, _NEAR * pt.abs(self.upper) / width)
        return pt.log(pt.clip(low, _TINY, _MARGIN)), -pt.log(pt.minimum(high, _MARGIN))

    def latent(self, t: TensorVariable) -> tuple[TensorVariable, Any]:
        width = self.upper - self.lower
        # The minimum changes nothing, but stops rewrites from undoing the rounding in some uses.
        position = pt.minimum(pt.sigmoid(t), 1)
        return self.lower + width * position, pt.log(width) - t - 2 * pt.softplus(-t)

    def coordinate(self, latent: TensorVariable) -> TensorVariable:
        return pt.log(latent - self.lower) - pt.log(self.upper - latent)


Support = Line | HalfLine | Interval


def support_of(distribution: TensorVariable) -> Support:
    """Read a continuous distribution's support from its default transform."""
    match pymc_private("_default_transform")(distribution.owner.op, distribution):
        case None:
            bounds: Any = None, None
        case transforms.LogTransform():
            bounds = 0, None
        case transforms.LogOddsTransform():
            bounds = 0, 1
        case transforms.CircularTransform():
            bounds = -np.pi, np.pi
        case transforms.IntervalTransform() as transform:
            bounds = transform.args_fn(*distribution.owner.inputs)
        case _:
            raise UnsupportedModelError(
                f"The support of the mixing distribution {distribution.owner.op.name} is not "
                "known. Use one on the line, a half line or an interval."
            )
    lower, upper = (None if each is None else as_float64(each) for each in bounds)
    if lower is None:
        return Line() if upper is None else HalfLine(upper, -1)
    return HalfLine(lower, 1) if upper is None else Interval(lower, upper)
