"""`sample`: NUTS on the divergence posterior, through `pm.sample`."""

import inspect
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import floatX
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_dm.analysis.mcmc.log_likelihood import likelihood_names, log_likelihoods
from pymc_dm.analysis.mcmc.posterior import (
    LogPosterior,
    check_proper,
    compiled_for,
    of_parameters,
    weighted_likelihood,
)
from pymc_dm.analysis.mcmc.starts import scattered, settled, widths
from pymc_dm.arguments import MOST_DRAWS, FitOptions, whole_number
from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.distributions.pymc_private import pymc_private
from pymc_dm.divergences.base import Divergence
from pymc_dm.divergences.resolve import as_divergence, is_likelihood, name_of
from pymc_dm.errors import ConvergenceWarning, UnsupportedModelError, warn
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.finish import observed_data, result_of
from pymc_dm.inference.checks import warn_about
from pymc_dm.inference.fitted import Fitted
from pymc_dm.model.given import given_model
from pymc_dm.results.container import Result, groups_of, labelled, read_group
from pymc_dm.version import __version__

# Keywords that would replace the sampler or its start, with the values that do not.
_FIXED = {"step": (None,), "init": ("auto", "adapt_diag")}
# What is given to NUTS here.
_SUPPLIED = {"self", "vars", "model", "rng", "initial_point", "kwargs", "pytensor_kwargs"}
# A minimum whose n D is higher by this much holds next to none of the posterior's mass.
_NEGLIGIBLE_MODE = 10.0


def sample(
    draws: int = 1000,
    *,
    divergence: str | Divergence = "ned",
    model: pm.Model | None = None,
    **pm_sample_keywords: Any,
) -> Result:
    """Draw from the divergence posterior, ``prior * exp(-n D)``, which outliers do not move.

    The model is fitted first, and PyMC's NUTS starts its chains around that fit. With ``"kl"``
    this is the ordinary posterior. For all data but dense counts, the likelihood with the fit's
    weights for the rows takes the place of ``exp(-n D)``. Latent labels are summed out.

    Parameters
    ----------
    draws : int
        How many draws to keep from each chain.
    divergence : {"ned", "vned", "hellinger", "kl"} or Divergence
        What stands in for the likelihood.
    model : pymc.Model or bambi.Model, optional
        By default, the model in context. Its priors must be proper.
    **pm_sample_keywords
        Keywords of `pymc.sample`, such as ``chains``, ``target_accept`` and ``random_seed``, but
        not ``step`` or ``init``. ``initvals`` are where the fit starts. Another ``nuts_sampler``,
        such as ``"nutpie"``, needs a posterior that is a weighted likelihood.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        What `pymc.sample` returns, with the model's own names, dims and coords. It also has the
        ``fit`` and ``cells`` of the fit that it started from, for `report` and `outliers`.

    Examples
    --------
    >>> trace = dm.sample(100, tune=100, chains=1, model=model, progressbar=False)
    >>> trace["posterior"]["lam"].shape
    (1, 100, 2)
    """
    # A mistake should not cost the user a compile.
    draws, divergence = whole_number("draws", draws, 0, MOST_DRAWS), as_divergence(divergence)
    keywords, for_nuts = _split(pm_sample_keywords)
    keywords["chains"] = _count_chains(keywords.get("chains"), keywords.get("cores"))
    options = FitOptions(
        initvals=keywords.pop("initvals", None),
        draws=0,
        random_seed=keywords.pop("random_seed", None),
        progressbar=bool(keywords.get("progressbar", True)) and not keywords.get("quiet"),
    )
    seeds = np.random.default_rng(options.random_seed).integers(2**30, size=3).tolist()
    options.random_seed = seeds[0]
    model = pm.modelcontext(given_model(model))
    if not is_likelihood(divergence):
        check_proper(model)
    for_result = dict(keywords.pop("idata_kwargs", None) or {})
    wanted = for_result.pop("log_likelihood", False)
    likelihoods = likelihood_names(model, wanted, keywords.get("var_names"))
    compiled = compiled_for(divergence, model)
    view, is_external = of_parameters(compiled), _is_external(keywords)
    with compiled.in_use():
        data = compiled.read()
        if is_external and compiled.is_likelihood:
            data = data.by_rows(compiled.mixtures)
        if is_external and data.groups[0].density != "rows":
            raise ValueError(
                "dm.sample cannot take this 'nuts_sampler' for a dense table of counts: its "
                "divergence is not a weighted likelihood. Leave it out."
            )
        fitted, data = _fit(compiled, data, options)
        by_rows = fitted.problem.is_by_rows
        groups = [each._replace(density="rows") for each in data.groups] if by_rows else data.groups
        held = [each.at.adjustment_slope if by_rows else each.cells for each in fitted.groups]
        posterior = LogPosterior(compiled, groups, held)
        step, starts = _prepare(posterior, view, fitted, keywords["chains"], seeds[1], for_nuts)

    if is_external:
        view.potentials.append(weighted_likelihood(fitted))
        view.potentials[-1].name = "weighted likelihood"
        # PyMC 5 does not hand `initvals` to nutpie.
        view.rvs_to_initial_values = {each: starts[0][each.name] for each in view.free_RVs}
    else:
        keywords |= {"step": step, "initvals": starts}
    keywords["idata_kwargs"] = for_result or None
    trace = pm.sample(draws, model=view, random_seed=seeds[2], **keywords)
    if keywords.get("return_inferencedata", True) and hasattr(trace, "posterior"):
        trace["posterior"].attrs.update(divergence=name_of(divergence), pymc_dm_version=__version__)
        naming = compiled.naming().updated(for_result.get("dims"), for_result.get("coords"))
        trace["observed_data"] = labelled(observed_data(compiled, data), naming)
        with compiled.in_use():
            start = groups_of(result_of(compiled, fitted, data))
        # What dm.report and dm.outliers need of the fit that gave the weights.
        for name in {"fit", "cells", "tables"} & set(start):
            trace[name] = start[name]
        if likelihoods:
            drawn = read_group(trace, "posterior")
            with compiled.in_use():
                found = log_likelihoods(compiled, data, drawn, likelihoods, fitted.at.x)
            naming = naming.of_rows(name for name, each in found.items() if each.ndim == 3)
            trace["log_likelihood"] = labelled(found, naming, ("chain", "draw"))
    return trace


def _is_external(keywords: dict[str, Any]) -> bool:
    return keywords.get("nuts_sampler") not in (None, "pymc")


def _split(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for `pm.sample`, and those that it would have handed on to NUTS."""
    keywords = dict(given)
    for name, harmless in _FIXED.items():
        if keywords.pop(name, harmless[0]) not in harmless:
            raise ValueError(
                f"dm.sample cannot take this {name!r}: it runs PyMC's own NUTS on the divergence, "
                "starting from the robust fit. Leave it out."
            )
    if _is_external(keywords):
        return keywords, {}
    own = inspect.signature(pm.sample).parameters
    for_nuts = {
        **(keywords.pop("nuts_sampler_kwargs", None) or {}),
        **(keywords.pop("nuts", None) or {}),
        **{name: keywords.pop(name) for name in list(keywords) if name not in own},
    }
    known = {
        name for cls in (pm.NUTS, BaseHMC) for name in inspect.signature(cls.__init__).parameters
    }
    if unknown := [name for name in for_nuts if name not in known - _SUPPLIED]:
        raise TypeError(
            f"sample() has no keyword {unknown[0]!r}. It takes those of pm.sample and pm.NUTS."
        )
    return keywords, for_nuts


def _count_chains(chains: object, cores: object) -> int:
    """PyMC's default, which is needed here to make a start for each chain."""
    n_cores = (
        min(4, pymc_private("_cpu_count")()) if cores is None else whole_number("cores", cores, 1)
    )
    return max(2, n_cores) if chains is None else whole_number("chains", chains, 1)


def _fit(compiled: CompiledModel, data: Data, options: FitOptions) -> tuple[Fitted, Data]:
    """The lowest minimum of D; or the one that `initvals` lead to, if there are any."""
    best, data = compiled.estimate(data, options)
    fitted = best
    if options.initvals:
        options.starts = len(options.initvals)
        fitted, data = compiled.estimate(data, options)
    excess = (fitted.at.value - best.at.value) * fitted.problem.n_observations
    if fitted.problem.is_scored:
        excess = best.assessed.score - fitted.assessed.score
    if excess > _NEGLIGIBLE_MODE:
        warn(
            f"initvals lead to a point where n D is {excess:.3g} above its lowest value, and the "
            "chains may never leave it. Leave initvals out to start at the best fit.",
            ConvergenceWarning,
        )
    # With no variables, there is no warning about those that only their priors determine.
    robust = not compiled.is_likelihood
    warn_about(compiled.mixture, fitted._replace(variables={}), compiled.naming(), robust=robust)
    return fitted, data


def _prepare(
    posterior: LogPosterior,
    model: pm.Model,
    fitted: Fitted,
    chains: int,
    seed: int,
    for_nuts: dict[str, Any],
) -> tuple[pm.NUTS, list[dict[str, Any]]]:
    """NUTS, with the posterior's scales as its first mass matrix, and each chain's start."""
    mixture = fitted.problem.mixture
    parameters = mixture.parameters

    def log_density(x: Array) -> float:
        return posterior(x)[0]

    loose = fitted.unused | fitted.godambe.undetermined_coordinates
    centre = settled(log_density, fitted.at.x, loose, parameters.initial_vector(seed=seed))
    if log_density(centre) == -np.inf:
        raise UnsupportedModelError(
            f"The priors or Potentials rule out the robust fit of {mixture.name!r}, where "
            "the chains start. Widen them, or pass `initvals` that lead to a fit which they allow."
        )
    width = widths(log_density, centre, fitted.godambe.unit / fitted.problem.n_observations**0.5)
    if not {"potential", "scaling"} & set(for_nuts):
        # In any other type, the leapfrog's updates in place are lost.
        mean, variance = floatX(centre), floatX(width**2)
        potential = QuadPotentialDiagAdapt(len(centre), mean, variance, 10, rng=seed)
        for_nuts = {"potential": potential, **for_nuts}
    step = pm.NUTS(
        parameters.value_variables,
        model=model,
        initial_point=parameters.unflatten(centre),
        logp_dlogp_func=posterior.for_nuts(),
        **for_nuts,
    )
    starts = scattered(log_density, centre, width, chains, np.random.default_rng(seed))
    names = [each.name for each in parameters.variables]
    return step, [dict(zip(names, parameters.constrain(x), strict=True)) for x in starts]
