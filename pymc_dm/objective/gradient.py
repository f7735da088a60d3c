"""The parts that the graphs on cells and on rows share."""

import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_dm.backends.rewrites import before_gradient
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.bounds import stopped_at_infinities
from pymc_dm.model.mixture import Mixture


class Differentiable:
    """A mixture's log-probabilities, with each free variable as an input while they are used."""

    def __init__(
        self, mixture: Mixture, log_joint: TensorVariable, log_weights: TensorVariable
    ) -> None:
        self._name = mixture.name
        self._blocks = {block.type(): block for block in mixture.parameters.blocks}
        inputs = {block: own for own, block in self._blocks.items()}
        self.log_joint, self.log_weights = before_gradient(
            graph_replace([log_joint, log_weights], inputs, strict=False)
        )
        if mixture.may_hide_infinity:
            # After the rewrites, which would undo it.
            self.log_joint = stopped_at_infinities(self.log_joint, list(self._blocks))

    def gradient(self, cotangents: dict[TensorVariable, TensorVariable]) -> TensorVariable:
        """The gradient of the sum of each graph times its cotangent, which is held."""
        try:
            gradients = pt.grad(
                None,
                list(self._blocks),
                known_grads=cotangents,
                disconnected_inputs="ignore",
            )
        except (NotImplementedError, NullTypeGradError) as error:
            raise UnsupportedModelError(
                f"PyTensor cannot differentiate the log-probability of {self._name!r}: {error} "
                "Write it with PyTensor operations that have gradients."
            ) from error
        return pt.concatenate([each.ravel() for each in gradients])

    def of_vector(self, graphs: list[TensorVariable]) -> list[TensorVariable]:
        """The graphs, with the parameter vector as their input again."""
        return list(graph_replace(graphs, self._blocks, strict=False))


def summed(log_joint: TensorVariable) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """From (cell, component) log-probabilities: log f, the responsibilities, and their logs."""
    if log_joint.type.shape[1] == 1:
        return log_joint[:, 0], pt.ones_like(log_joint), pt.zeros_like(log_joint)
    largest = log_joint.max(axis=1)
    # The minimums change nothing, but keep rewrites from mixing these small differences of huge
    # numbers into other sums.
    shifted = pt.minimum(log_joint - largest[:, None], 0)
    terms = pt.exp(shifted)
    # Nor does the maximum, without which a rewrite would shift the terms a second time.
    total = pt.maximum(terms.sum(axis=1), 1)
    log_total = pt.log(total)
    return largest + log_total, terms / total[:, None], pt.minimum(shifted - log_total[:, None], 0)


def weighted_likelihood(
    log_joint: TensorVariable,
) -> tuple[list[TensorVariable], list[TensorVariable]]:
    """``-sum(weight * log(f + floor)) - sum(given * log_joint)``, for cells or rows.

    The new inputs are weight, log(floor) and given. The outputs are the value, omega and log f.
    """
    weight, log_floor, given = pt.dvector("weight"), pt.dvector("log_floor"), log_joint.type()
    log_fitted, responsibility, _ = summed(log_joint)
    # The lesser of f and the floor, over the greater. The minimum saves a second exp.
    ratio = pt.minimum(pt.exp(-pt.abs(log_fitted - log_floor)), 1)
    log_explained = pt.maximum(log_fitted, log_floor) + pt.log1p(ratio)
    kept = pt.switch(log_fitted < log_floor, ratio, 1) / (1 + ratio)
    omega = given + (weight * kept)[:, None] * responsibility
    total = -(weight * log_explained).sum() - (given * log_joint).sum()
    return [weight, log_floor, given], [total, omega, log_fitted]
