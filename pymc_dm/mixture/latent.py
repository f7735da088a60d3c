"""Sums out the component labels that a model has as a free variable, one for each observation."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.mixture.parameters import Parameters


def is_label(variable: TensorVariable) -> bool:
    """Whether a free variable is of a kind that could label the observations."""
    return isinstance(variable.owner.op, BernoulliRV | CategoricalRV) and variable.ndim == 1


def label_weights(label: TensorVariable) -> TensorVariable:
    """The probability of each of the label's values, along the last axis."""
    (chance,) = label.owner.op.dist_params(label.owner)
    if isinstance(label.owner.op, BernoulliRV):
        return pt.stack([1 - chance, chance], axis=-1)
    return chance


def given_label(distribution: TensorVariable, label: TensorVariable, k: int) -> TensorVariable:
    """The distribution of an observation whose label is k."""
    # Each node is made afresh, since graph_replace cannot change a variable's length.
    copies = {label: pt.constant(np.array([k], dtype=label.dtype))}
    try:
        for node in toposort([distribution], blockers=[label]):
            if any(each in copies for each in node.inputs):
                remade = node.op.make_node(*(copies.get(each, each) for each in node.inputs))
                copies.update(zip(node.outputs, remade.outputs, strict=True))
    except (AssertionError, IndexError, TypeError, ValueError) as error:
        raise not_a_label(label) from error
    return copies[distribution]


def check_one_label_each(
    distribution: TensorVariable,
    label: TensorVariable,
    data: Array,
    parameters: Parameters,
    values: TensorVariable,
    log_components: TensorVariable,
) -> None:
    """Refuse unless each observation depends on its own label alone, as the model was read."""
    model, rng, k = parameters.model, np.random.default_rng(0), values.type.shape[1]
    if any(label in ancestors(each.owner.inputs) for each in parameters.variables):
        raise not_a_label(label)
    free = label.type()
    (whole,) = model.replace_rvs_by_values([graph_replace(distribution, {label: free})])
    log_density = pm.logp(whole, pt.constant(data), warn_rvs=False)
    graphs = [*parameters.in_terms_of_vector([log_density]), log_components]
    start, length = parameters.initial_vector(), parameters.in_terms_of_vector([_length(label)])
    (size,) = interpret([parameters.vector], length)(start)
    if size != len(data):
        raise not_a_label(label)
    labels = rng.integers(k, size=len(data))
    written, read = interpret([parameters.vector, values, free], graphs)(
        start + rng.uniform(0, 0.3, len(start)), np.repeat(data[:, None], k, axis=1), labels
    )
    own = read[np.arange(len(data)), labels]
    if written.shape != own.shape or not np.allclose(written, own, rtol=1e-5, equal_nan=True):
        raise not_a_label(label)


def _length(label: TensorVariable) -> TensorVariable:
    size = label.owner.op.size_param(label.owner)
    return size[0] if isinstance(size, TensorVariable) else label_weights(label).shape[0]


def not_a_label(label: TensorVariable) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The free variable {label.name!r} is discrete, and is not one label for each observation "
        "that only chooses that observation's parameters. Write the likelihood with pm.Mixture, "
        "or fix its value."
    )
