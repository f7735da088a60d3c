"""The ordinary log-likelihood of each observation, for draws that hold no latent values."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.errors import listing
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.log_likelihood import of_rows
from pymc_dm.model.observations import observed_variables
from pymc_dm.model.scope import parameters_of
from pymc_dm.results.container import container


def likelihood_names(
    model: pm.Model, wanted: bool | Collection[str], traced: Collection[str] | None
) -> list[str]:
    """The variables that `idata_kwargs` ask for, checked before the time of sampling is spent."""
    observed = [each.name for each in observed_variables(model)]
    names = observed if wanted is True else list(wanted or ())
    if odd := [repr(each) for each in names if each not in observed]:
        raise ValueError(
            f"log_likelihood names {listing(odd)}, but the model observes "
            f"{listing(map(repr, observed))}."
        )
    needed = [each.name for each in parameters_of(model)] if names and traced is not None else []
    if absent := [repr(each) for each in needed if each not in (traced or ())]:
        raise ValueError(f"log_likelihood needs the draws of {listing(absent)}. Trace them too.")
    return names


def log_likelihoods(
    compiled: CompiledModel, data: Data, posterior: xr.Dataset, names: Collection[str], x: Array
) -> dict[str, Array]:
    """(chain, draw, observation) for each name, with any labels summed out. `x` is the fit."""
    model, parameters = compiled.model, compiled.mixture.parameters
    found = {
        mixture.name: of_rows(mixture, sample, posterior, x)
        for mixture, sample in zip(compiled.mixtures, data.samples, strict=True)
        if mixture.name in names and not parameters.determine(mixture.observed)
    }
    if others := [each for each in names if each not in found]:
        # PyMC asks for every free variable, even one on which these do not depend.
        latent = [each for each in model.free_RVs if each not in parameters.variables]
        shapes = model.eval_rv_shapes() if latent else {}
        for each in latent:
            dims = [f"{each.name}_axis_{axis}" for axis in range(each.ndim)]
            zeros = xr.DataArray(np.zeros(shapes[each.name], each.dtype), dims=dims)
            leading = {dim: posterior.sizes[dim] for dim in ("chain", "draw")}
            posterior = posterior.assign({each.name: zeros.expand_dims(leading)})
        computed = pm.compute_log_likelihood(
            container({"posterior": posterior}),
            var_names=others,
            extend_inferencedata=False,
            model=model,
            progressbar=False,
        )
        found |= {name: computed[name].values for name in others}
    return found
