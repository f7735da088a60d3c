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
from pymc_dm.errors import TiedRowsError, UnsupportedModelError
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.substitution import SHAPE_ERRORS, substituted

_CHAIN = "DiscreteMarkovChainRV"


def is_label(variable: TensorVariable, *, any_shape: bool = False) -> bool:
    """Whether a free variable is of a kind that could label the observations."""
    has_shape = variable.ndim >= 1 if any_shape else variable.ndim == 1
    return isinstance(variable.owner.op, BernoulliRV | CategoricalRV) and has_shape


def is_chain(variable: TensorVariable) -> bool:
    """Whether it is a Markov chain. Its package is optional, so it is known by name."""
    return variable.owner is not None and type(variable.owner.op).__name__ == _CHAIN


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
    return TiedRowsError(
        f"The free variable {label.name!r} is discrete, and is not a label that chooses the "
        "parameters of its own rows alone. Use one label for each row or subject, as in `mu[z]` or "
        "`mu[z[subject]]`. Otherwise write the likelihood with pm.Mixture, or fix its value."
    )
