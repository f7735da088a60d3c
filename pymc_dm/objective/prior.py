"""The log prior and its gradient."""

import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_dm.backends.lock import builds_graphs
from pymc_dm.model.parameters import Parameters


@builds_graphs
def log_prior_graph(parameters: Parameters) -> list[TensorVariable]:
    """The priors with their Jacobians, and the Potentials; and the gradient of their sum."""
    model = parameters.model
    # Not model.logp, which also builds the likelihood.
    terms = transformed_conditional_logp(
        parameters.variables,
        rvs_to_values={each: model.rvs_to_values[each] for each in parameters.variables},
        rvs_to_transforms={each: model.rvs_to_transforms[each] for each in parameters.variables},
    )
    totals = parameters.in_terms_of_vector([each.sum() for each in (*terms, *model.potentials)])
    # By block, as a gradient through slices of the vector cannot be part of one C module.
    blocks = {block: block.type() for block in parameters.blocks}
    total = rewrite_pregrad(graph_replace(pt.add(*totals), blocks, strict=False))
    gradients = pt.grad(total, list(blocks.values()), disconnected_inputs="ignore")
    outputs = [total, pt.concatenate([each.ravel() for each in gradients])]
    return list(graph_replace(outputs, {new: old for old, new in blocks.items()}, strict=False))
