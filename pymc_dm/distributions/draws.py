"""The random variable that all the compound distributions share: a draw in two stages."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param


def draw(op: Any, parameters: Any, size: Any = None, rng: Any = None) -> list[Any]:
    """Apply a distribution's Op to new parameters; return the next generator and the variable."""
    rng = normalize_rng_param(rng)
    if isinstance(op, RandomVariable):
        return list(op.make_node(rng, size, *parameters).outputs)
    return list(op.rebuild_rv(*parameters, size=size, rng=rng).owner.outputs)


def two_stage_variable(
    make_op: Any, stages: Any, parameters: Any, size: Any, rng: Any
) -> TensorVariable:
    """Wrap ``stages(parameters, size, rng) -> [next_rng, draws]`` in a random variable."""
    parameters = [pt.as_tensor(each) for each in parameters]
    rng, size = normalize_rng_param(rng), normalize_size_param(size)
    if rv_size_is_none(size):
        # Every value needs a latent draw of its own, whichever parameter gives the shape.
        size = implicit_size_from_params(*parameters, ndims_params=[0] * len(parameters))
    # Stand-ins, as an inner graph cannot take one variable twice.
    inner = [each.type() for each in parameters]
    op = make_op(inputs=[rng, size, *inner], outputs=stages(inner, size, rng))
    return op(rng, size, *parameters)


class MixedPoissonRV(SymbolicRandomVariable):
    """A Poisson count whose rate is drawn from a family with two parameters."""

    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def draw_rate(parameters: Any, size: Any, rng: Any) -> list[Any]:
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        def stages(inner: Any, size: Any, rng: Any) -> list[Any]:
            rng, rate = cls.draw_rate(inner, size, rng)
            return draw(pt.random.poisson, [rate], size, rng)

        return two_stage_variable(cls, stages, parameters, size, rng)
