"""Writes a mixture of mixtures as one mixture of its innermost components, its leaves."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.mixture import MixtureRV
from pytensor.compile.mode import Mode
from pytensor.tensor import TensorVariable

Leaf = tuple[TensorVariable, TensorVariable]


def holds_a_mixture(distribution: TensorVariable) -> bool:
    """Whether a mixture is among the parts of this distribution."""
    if not isinstance(distribution.owner.op, CensoredRV | MixtureRV):
        return False
    parts = [each for each in distribution.owner.inputs if each.owner]
    return any(isinstance(each.owner.op, MixtureRV) or holds_a_mixture(each) for each in parts)


def leaves(distribution: TensorVariable) -> list[Leaf]:
    """Each leaf's weight in the whole, and its distribution."""
    op, whole = distribution.owner.op, [(pt.constant(1.0, dtype="float64"), distribution)]
    if isinstance(op, CensoredRV):
        inner, *bounds = distribution.owner.inputs
        found = leaves(inner)
        return whole if len(found) == 1 else [(w, pm.Censored.dist(d, *bounds)) for w, d in found]
    if not isinstance(op, MixtureRV):
        return whole
    _, weights, *components = distribution.owner.inputs
    if len(components) == 1:
        # A batch cannot be indexed as a distribution, but a weight of 1 picks one member out.
        picks = np.eye(int(weights.shape[-1].eval(mode=Mode("py", "fast_compile"))))
        return [
            ((weights * weight * pick).sum(axis=-1), op.rv_op(pt.constant(pick), leaf))
            for pick in picks
            for weight, leaf in leaves(components[0])
        ]
    found = [
        (weights[..., place] * weight, leaf)
        for place, component in enumerate(components)
        for weight, leaf in leaves(component)
    ]
    # The extra zeros of one distribution need no cluster of their own.
    is_inflated = sum(not isinstance(leaf.owner.op, DiracDeltaRV) for _, leaf in found) == 1
    return whole if is_inflated else found
