"""Small graph-building blocks that keep the log-probabilities accurate."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar.basic import Cast, UnaryScalarOp
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_dm.arrays import Array

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Hold(UnaryScalarOp):
    """The identity, with no gradient.

    It replaces `disconnected_grad`, which PyMC's rewrites remove before they differentiate.
    """

    # Numba and JAX find their implementation under this name.
    nfunc_spec = ("positive", 1, 1)

    def output_types(self, types: Any) -> Any:
        # Only PyTensor 2 asks.
        return types

    def impl(self, x: Any) -> Any:
        return x

    def c_code(self, node: Any, name: str, inputs: Any, outputs: Any, sub: Any) -> str:
        return f"{outputs[0]} = {inputs[0]};"

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (1,)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False]]


# An integral does not depend on where its nodes lie, so their placement needs no derivative.
held = Elemwise(Hold())


def as_float64(value: Any) -> TensorVariable:
    """A float64 tensor, recomputed where PyTensor chose float32, as it does for ``1 / int8``."""
    tensor = pt.as_tensor(value)
    op = tensor.owner.op if tensor.owner else None
    if tensor.dtype == "float32" and isinstance(op, Elemwise):
        inputs = [
            each if each.dtype == "bool" else as_float64(each) for each in tensor.owner.inputs
        ]
        if isinstance(op.scalar_op, Cast):
            return inputs[0].astype("float64")
        tensor = op.make_node(*inputs).outputs[tensor.index]
    return tensor.astype("float64")


def clip(x: Any, low: Any, high: Any) -> TensorVariable:
    """As `pt.clip`, which the Python backend would run element by element."""
    return pt.minimum(pt.maximum(x, low), high)


def leading(table: Array, ndim: int) -> TensorVariable:
    """A constant vector along a new axis, in front of `ndim` others."""
    return pt.constant(np.asarray(table, dtype="float64").reshape(-1, *[1] * ndim))


def stirling_error(x: TensorVariable) -> TensorVariable:
    """``lgamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2``, which is small where lgamma is huge."""
    is_large = x > 100
    # Each branch gets an argument that is safe for it, or its gradient would spoil the other's.
    inverse, small = 1 / pt.switch(is_large, x, 100.0), pt.switch(is_large, 1.0, x)
    return pt.switch(
        is_large,
        inverse * (1 / 12 - inverse**2 / 360),
        pt.gammaln(small) - (small - 0.5) * pt.log(small) + small - LOG_SQRT_2PI,
    )
