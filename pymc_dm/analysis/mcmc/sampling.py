"""`sample`: NUTS on the divergence posterior, through `pm.sample`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.pytensorf import floatX
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_dm.analysis.mcmc.log_likelihood import likelihood_names, log_likelihoods
from pymc_dm.analysis.mcmc.of_units import UnitLogPosterior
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
from pymc_dm.errors import ConvergenceWarning, UnsupportedModelError, held_warnings, warn
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.finish import observed_data, result_of
from pymc_dm.fitting.log_likelihood import of_units
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.fitting.unit_refit import Origin
from pymc_dm.fitting.unit_result import unit_result
from pymc_dm.inference.checks import warn_about
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.unit_checks import warn_about_units
from pymc_dm.model.given import given_model
from pymc_dm.model.naming import Naming
from pymc_dm.model.ties import Marginalize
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
    marginalize: Marginalize = False,
    **pm_sample_keywords: Any,
) -> Result:
    """Draw from the divergence posterior, ``prior * exp(-n D)``, which outliers do not move.

    The model is fitted first, and PyMC's NUTS starts its chains around that fit. With ``"kl"``
    this is the ordinary posterior. For all data but dense counts, the likelihood with the fit's
    weights for the rows takes the place of ``exp(-n D)``. Labels and Markov chains are summed out.

    Parameters
    ----------
    draws : int
        How many draws to keep from each chain.
    divergence : {"ned", "vned", "hellinger", "kl"} or Divergence
        What stands in for the likelihood.
    model : pymc.Model or bambi.Model, optional
        By default, the model in context. Its priors must be proper.
    marginalize : bool, str or list of str
        Which random effects to integrate out, as in `fit`. They are drawn after the sampling.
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
    compiled = compiled_for(divergence, model, marginalize=marginalize)
    view, is_external = of_parameters(compiled), _is_external(keywords)
    if isinstance(compiled, UnitModel):
        start = _of_units(compiled, options, seeds[1], bool(likelihoods), is_external=is_external)
    else:
        start = _of_rows(compiled, options, likelihoods, is_external=is_external)
    with compiled.in_use():
        step, starts = _prepare(start, view, keywords["chains"], seeds[1], for_nuts)

    if is_external:
        view.potentials.append(start.graph)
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
        with compiled.in_use():
            start.complete(trace, naming)
    return trace


class _Start(NamedTuple):
    """What the sampling needs of the fit."""

    posterior: LogPosterior
    name: str
    x: Array
    # A mask of the coordinates that the data leave open, and a guess at each one's spread.
    loose: Array
    spread: Array
    # Adds the groups that `pm.sample` cannot.
    complete: Callable[[Result, Naming], None]
    # The likelihood, for another sampler.
    graph: Any = None


def _record(trace: Result, fit: Result) -> None:
    """Add what dm.report and dm.outliers need of the fit that gave the weights."""
    for name, group in groups_of(fit).items():
        if name in ("fit", "cells", "tables", "latent"):
            trace[name] = group


def _of_rows(
    compiled: CompiledModel, options: FitOptions, likelihoods: list[str], *, is_external: bool
) -> _Start:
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
        by_rows, x = fitted.problem.is_by_rows, fitted.at.x
        groups = [each._replace(density="rows") for each in data.groups] if by_rows else data.groups
        held = [each.at.adjustment_slope if by_rows else each.cells for each in fitted.groups]
        posterior = LogPosterior(compiled, groups, held)

    def complete(trace: Result, naming: Naming) -> None:
        trace["observed_data"] = labelled(observed_data(compiled, data), naming)
        _record(trace, result_of(compiled, fitted, data))
        if likelihoods:
            found = log_likelihoods(compiled, data, read_group(trace, "posterior"), likelihoods, x)
            naming = naming.of_rows(name for name, each in found.items() if each.ndim == 3)
            trace["log_likelihood"] = labelled(found, naming, ("chain", "draw"))

    loose = fitted.unused | fitted.godambe.undetermined_coordinates
    spread = fitted.godambe.unit / fitted.problem.n_observations**0.5
    graph = weighted_likelihood(fitted) if is_external else None
    return _Start(posterior, fitted.problem.mixture.name, x, loose, spread, complete, graph)


def _of_units(
    compiled: UnitModel, options: FitOptions, seed: int, has_likelihood: bool, *, is_external: bool
) -> _Start:
    if is_external:
        raise ValueError(
            "dm.sample cannot take this 'nuts_sampler' where rows share a latent value or have "
            "missing entries: those are summed out by code that only PyMC's NUTS can call. Leave "
            "it out."
        )
    data = compiled.read()
    with compiled.in_use():
        fit, units = compiled.estimate(data, options)
        if options.initvals:
            options.starts, best = len(options.initvals), fit.final.score
            with held_warnings():
                fit, units = compiled.estimate(data, options)
            _warn_if_minor(best - fit.final.score)
        warn_about_units(fit._replace(variables={}), compiled.naming())
    at = fit.final.at
    spec = ModelSpec.of(compiled, marginalize=compiled.marginalize, for_sampling=True)
    posterior = UnitLogPosterior.of(
        Origin(spec, data, units.design, at.scales, at.x, at.normals), fit.final
    )

    def complete(trace: Result, naming: Naming) -> None:
        result = unit_result(compiled, fit, units, data, options)
        observed = {str(name): e.values for name, e in read_group(result, "observed_data").items()}
        trace["observed_data"] = labelled(observed, naming)
        _record(trace, result)
        posterior.add_effects(trace, naming, seed)
        if has_likelihood:
            drawn = read_group(trace, "posterior")
            trace["log_likelihood"] = of_units(fit.final.criterion, at, data, drawn)

    loose = fit.structure.unused | fit.godambe.undetermined_coordinates
    spread = fit.godambe.unit / fit.final.criterion.size**0.5
    return _Start(posterior, compiled.ties.outcomes[0].name, at.x, loose, spread, complete)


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
    _warn_if_minor(excess)
    # With no variables, there is no warning about those that only their priors determine.
    robust = not compiled.is_likelihood
    warn_about(compiled.mixture, fitted._replace(variables={}), compiled.naming(), robust=robust)
    return fitted, data


def _warn_if_minor(excess: float) -> None:
    if excess > _NEGLIGIBLE_MODE:
        warn(
            f"initvals lead to a point where n D is {excess:.3g} above its lowest value, and the "
            "chains may never leave it. Leave initvals out to start at the best fit.",
            ConvergenceWarning,
        )


def _prepare(
    start: _Start, model: pm.Model, chains: int, seed: int, for_nuts: dict[str, Any]
) -> tuple[pm.NUTS, list[dict[str, Any]]]:
    """NUTS, with the posterior's scales as its first mass matrix, and each chain's start."""
    posterior, parameters = start.posterior, start.posterior.parameters

    def log_density(x: Array) -> float:
        return posterior(x)[0]

    centre = settled(log_density, start.x, start.loose, parameters.initial_vector(seed=seed))
    if log_density(centre) == -np.inf:
        raise UnsupportedModelError(
            f"The priors or Potentials rule out the robust fit of {start.name!r}, where "
            "the chains start. Widen them, or pass `initvals` that lead to a fit which they allow."
        )
    width = widths(log_density, centre, start.spread)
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
