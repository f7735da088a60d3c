"""Tells whether a prior on the weights makes the number of components an upper bound."""

import numpy as np

from pymc_dm.model.mixture import Mixture

# With fewer components, a wide prior on the weights is more likely vague than sparse.
_FEWEST_COMPONENTS = 5
_ALL_BUT_EMPTY = 1e-4
_PRIOR_DRAWS = 41


def expects_empty(mixture: Mixture) -> bool:
    """Whether the smallest weight is typically next to nothing, as under stick-breaking."""
    parameters, covariates = mixture.parameters, mixture.covariates
    pairs = zip(parameters.variables, parameters.slices, strict=True)
    own = [variable for variable, where in pairs if mixture.weight_coordinates[where].any()]
    if mixture.n_components < _FEWEST_COMPONENTS or not own:
        return False
    inputs = () if covariates is None else (covariates.examples[0],)
    try:
        draws = parameters.prior_draws(own, _PRIOR_DRAWS)
    except (NotImplementedError, ValueError):
        # A flat prior expects nothing.
        return False
    weights = np.nan_to_num([mixture.weights(x, *inputs)[0] for x in draws])
    # Vague logits leave some component empty too, but sticks always leave the last ones so.
    is_vague = (mixture.weight_coordinates & parameters.identity_coordinates).any()
    if is_vague and np.median(weights[:, -1]) > _ALL_BUT_EMPTY * np.median(weights[:, 0]):
        return False
    return bool(np.median(weights.min(axis=1)) < _ALL_BUT_EMPTY)
