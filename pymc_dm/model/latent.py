"""Sums out the component labels that a model has as a free variable, one for each observation."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.substitution import SHAPE_ERRORS, substituted


def is_label(variable: TensorVariable) -> bool:
    """Whether a free variable is of a kind that could label the observations."""
    return isinstance(variable.owner.op, BernoulliRV | CategoricalRV) and variable.ndim == 1


def label_weights(label: TensorVariable) -> TensorVariable:
    """The probability of each of the label's values, along the last axis."""
    (chance,) = label.owner.op.dist_params(label.owner)
    if isinstance(label.owner.op, BernoulliRV):
        return pt.stack([1 - chance, chance], axis=-1)
    return chance


def given_label(
    distribution: TensorVariable, label: TensorVariable, k: int, parameters: Parameters
) -> TensorVariable:
    """The distribution of the observations, were their labels all k."""
    constant = pt.constant(np.array([k], dtype=label.dtype))
    try:
        return substituted([distribution], {label: constant}, parameters.variables)[0]
    except SHAPE_ERRORS as error:
        raise not_a_label(label) from error


def check_one_label_each(
    distribution: TensorVariable,
    label: TensorVariable,
    components: list[TensorVariable],
    data: Array,
    parameters: Parameters,
) -> None:
    """Refuse unless each observation depends on its own label alone, as the model was read."""
    model, rng = parameters.model, np.random.default_rng(0)
    if any(label in ancestors(each.owner.inputs) for each in parameters.variables):
        raise not_a_label(label)
    start = parameters.initial_vector()
    if label_length(label, parameters) != len(data):
        raise not_a_label(label)
    free, labels = label.type(), rng.integers(len(components), size=len(data))
    shape = data.shape[: data.ndim - distribution.owner.op.ndim_supp]
    distributions = [
        graph_replace(distribution, {label: free}),
        *(change_dist_size(each, shape) for each in components),
    ]
    graphs = [
        pm.logp(each, pt.constant(data), warn_rvs=False)
        for each in model.replace_rvs_by_values(distributions)
    ]
    written, *read = interpret([parameters.vector, free], parameters.in_terms_of_vector(graphs))(
        start + rng.uniform(0, 0.3, len(start)), labels
    )
    own = np.array(read)[labels, np.arange(len(data))]
    if written.shape != own.shape or not np.allclose(written, own, rtol=1e-5, equal_nan=True):
        raise not_a_label(label)


def label_length(label: TensorVariable, parameters: Parameters) -> int:
    """How many entries a label has."""
    size = label.owner.op.size_param(label.owner)
    length = size[0] if isinstance(size, TensorVariable) else label_weights(label).shape[0]
    function = interpret([parameters.vector], parameters.in_terms_of_vector([length]))
    return int(function(parameters.initial_vector())[0])


def not_a_label(label: TensorVariable) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The free variable {label.name!r} is discrete, and is not one label for each observation "
        "that only chooses that observation's parameters, in one observed variable. If several "
        "values share a label, observe them as one row of one matrix. Otherwise write the "
        "likelihood with pm.Mixture, or fix its value."
    )
