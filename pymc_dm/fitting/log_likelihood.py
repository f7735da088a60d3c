"""Each unit's ordinary log-likelihood at each draw, with the latent values summed out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import compile_for
from pymc_dm.data.sample import Sample
from pymc_dm.data.units import UnitData
from pymc_dm.density.cells import as_points
from pymc_dm.latent.criterion import COLD_ROUNDS, Criterion, State
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.parameters import Parameters
from pymc_dm.results.container import dataset

# Four gigabytes.
_MOST_ENTRIES = 5 * 10**8


def vectors(parameters: Parameters, posterior: xr.Dataset, estimate: Array) -> Iterator[Array]:
    """The draws, chain after chain. What the data leave open has none, and takes the estimate."""
    draws = [posterior[each.name].values for each in parameters.variables]
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        x = parameters.unconstrain([each[index] for each in draws])
        yield np.where(np.isfinite(x), x, estimate)


def of_rows(mixture: Mixture, sample: Sample, posterior: xr.Dataset, estimate: Array) -> Array:
    """(chain, draw, row), with each row as many times as it was seen."""
    parameters, form = mixture.parameters, mixture.row_form()
    _check_size(posterior, sample.counts)
    inputs = [parameters.vector, mixture.values, form.covariates]
    function, _ = compile_for("python", inputs, [form.log_joint])
    points = as_points(sample.values, discrete=mixture.kind.discrete)
    values = np.repeat(points[:, None], mixture.n_components, axis=1)
    covariates = np.zeros((len(values), 0)) if sample.covariates is None else sample.covariates
    found = [
        logsumexp(function(x, values, covariates)[0], axis=1)
        for x in vectors(parameters, posterior, estimate)
    ]
    return _by_chain(found, posterior).repeat(sample.counts.astype(np.int64), axis=-1)


def of_units(final: Criterion, at: State, data: UnitData, posterior: xr.Dataset) -> xr.Dataset:
    """The group. A step of a chain has its log-probability given the earlier steps."""
    family, ties = final.family, final.family.conditional.ties
    plain = replace(final, row_noise=None, strays=None, log_prior=None, n_rounds=COLD_ROUNDS)
    sizes = family.with_values(data.values).sizes
    repeats = np.round(final.structure.weights * (sizes > 0)).astype(np.int64)
    _check_size(posterior, repeats)
    near = plain(at.x, at, with_gradient=False)
    found = _by_chain(
        [
            plain(x, near, with_gradient=False).posterior.terms
            for x in vectors(ties.parameters, posterior, at.x)
        ],
        posterior,
    )
    # The fit has left out the values that the model cannot produce.
    found[..., sizes > family.sizes] = -np.inf
    slots = np.arange(family.n_slots).repeat(repeats)
    name = ties.outcomes[0].name if len(ties.outcomes) == 1 else "joint"
    axes = {dim: posterior[dim].values for dim in ("chain", "draw")}
    axes["unit"] = slots if repeats.max() == 1 else np.arange(len(slots))
    return dataset({name: (tuple(axes), found[..., slots])}, axes)


def _by_chain(by_draw: list[Array], posterior: xr.Dataset) -> Array:
    return np.reshape(by_draw, (posterior.sizes["chain"], posterior.sizes["draw"], -1))


def _check_size(posterior: xr.Dataset, counts: Array) -> None:
    if posterior.sizes["chain"] * posterior.sizes["draw"] * float(counts.sum()) > _MOST_ENTRIES:
        raise ValueError(
            f"log_likelihood needs a number for each draw and each of {int(counts.sum()):,} units, "
            "which is too many. Ask for fewer draws, or rank the models with dm.compare."
        )
