"""`compare_to_mcmc`: the robust estimate beside a posterior, with the labels aligned."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dm.analysis.mcmc.relabelling import ByAxes, ByModel, ByUnits, Draws, closest
from pymc_dm.analysis.mcmc.starts import free_variables
from pymc_dm.analysis.restore_units import restore_units
from pymc_dm.arrays import Array
from pymc_dm.errors import held_warnings, listing, warn
from pymc_dm.model.given import given_model
from pymc_dm.model.scope import parameters_of
from pymc_dm.model.symmetry import Permutation
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import has_units
from pymc_dm.results.summary import summary

# A gap of this many standard errors is one that a reader would act on.
_NOTABLE = 3.0


def compare_to_mcmc(idata: Result, trace: Result, *, model: pm.Model | None = None) -> pd.DataFrame:
    """Show how far a posterior lies from the robust estimate.

    Each chain's components are first put in the order that is closest to the estimate's. On clean
    data ``z`` is near 0. Beyond about 3, values that the fit ignored have pulled the posterior,
    or the prior is strong, or the chains found another mode.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    trace : InferenceData or DataTree
        Draws of the same variables, from `pymc.sample` or `sample`.
    model : pymc.Model or bambi.Model, optional
        By default, the model in context, if there is one. It is needed only where the components
        do not lie along one axis of each variable, and a warning then asks for it.

    Returns
    -------
    pandas.DataFrame
        Indexed as `summary` is, with ``estimate``, ``se``, ``mcmc_mean``, ``mcmc_sd`` and
        ``z = (mcmc_mean - estimate) / se``.

    Examples
    --------
    >>> idata = dm.fit(model=model)
    >>> trace = dm.fit("kl", model=model)  # any draws will do, such as pm.sample's
    >>> bool(dm.compare_to_mcmc(idata, trace)["z"].abs().max() < 3)
    True
    """
    estimates, errors = (read_group(idata, name) for name in ("estimate", "standard_error"))
    chains = _chains(trace, estimates)
    names = list(chains[0])
    relabellers = _relabellers(idata, names, model)
    # Deterministics add nothing to the free variables, but may be all that the trace has.
    deciding = [name for name in free_variables(idata) if name in names] or names

    def gap(name: str, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray((values.mean(axis=0) - estimates[name].values) / errors[name].values)

    def distance(
        relabeller: ByModel | ByUnits | ByAxes, middle: Draws, order: Permutation
    ) -> float:
        if (moved := middle if _is_identity(order) else relabeller.moved(middle, order)) is None:
            return np.inf
        gaps = np.concatenate([gap(name, moved[name]).ravel() for name in deciding])
        return float(np.square(gaps[np.isfinite(gaps)]).sum())

    doubtful = set()
    for place, relabeller in product(range(len(chains)), relabellers):
        middle = {name: each.mean(axis=0, keepdims=True) for name, each in chains[place].items()}
        order = closest(relabeller.n_components, partial(distance, relabeller, middle))
        moved = None if _is_identity(order) else relabeller.moved(chains[place], order)
        chains[place] = moved or chains[place]
        doubtful |= {
            name
            for name in relabeller.in_doubt(is_moved=moved is not None) & set(names)
            if (np.abs(gap(name, chains[place][name])) > _NOTABLE).any()
        }
    if doubtful and isinstance(relabellers[0], ByUnits):
        warn(
            f"The gap in {listing(sorted(doubtful))} may only be a difference of labels, which "
            "cannot be swapped in this model. Start the chains at dm.initvals(idata).",
            UserWarning,
        )
    elif doubtful:
        warn(
            f"The gap in {listing(sorted(doubtful))} may only be a difference of labels: without "
            "the model, it is not clear how to relabel the components. Pass model=, and a trace "
            "that holds every free variable.",
            UserWarning,
        )

    pooled = np.concatenate(
        [np.hstack([each[name].reshape(len(each[name]), -1) for name in names]) for each in chains]
    )
    table = summary(idata, names)[["estimate", "se"]]
    table = table.assign(mcmc_mean=pooled.mean(axis=0), mcmc_sd=pooled.std(axis=0, ddof=1))
    return table.assign(z=(table["mcmc_mean"] - table["estimate"]) / table["se"])


def _is_identity(order: Permutation) -> bool:
    return list(order) == sorted(order)


def _chains(trace: Result, estimates: xr.Dataset) -> list[Draws]:
    """Each chain's draws of the variables that the fit has too, laid out as the fit's are."""
    try:
        posterior = read_group(trace, "posterior")
    except ValueError as error:
        raise ValueError(
            "trace has no 'posterior' group. Pass the fit first, and then what pm.sample returned."
        ) from error
    names = [str(name) for name in estimates.data_vars if name in posterior.data_vars]
    if not names:
        raise ValueError(
            f"The fit ({listing(estimates.data_vars)}) and the trace "
            f"({listing(posterior.data_vars)}) share no variable. Make both from one model."
        )
    if posterior.sizes.get("chain", 0) * posterior.sizes.get("draw", 0) < 2:
        raise ValueError("trace must hold at least two draws, along 'chain' and 'draw'.")
    arrays = {}
    for name in names:
        estimate, draws = estimates[name], posterior[name]
        own = estimate.dims if set(estimate.dims) <= set(draws.dims) else ()
        arrays[name] = draws.transpose("chain", "draw", *own, ...).values.astype(float)
        if arrays[name].shape[2:] != estimate.shape:
            raise ValueError(
                f"{name!r} has shape {estimate.shape} in the fit and {arrays[name].shape[2:]} in "
                "the trace. Make both from one model."
            )
    return [
        {name: values[chain] for name, values in arrays.items()}
        for chain in range(posterior.sizes["chain"])
    ]


def _relabellers(
    idata: Result, traced: list[str], given: object
) -> Sequence[ByModel | ByUnits | ByAxes]:
    if (model := given_model(given)) is None:
        return [ByAxes(idata)]
    if has_units(idata):
        by_units = ByUnits(restore_units(idata, model))
        return [by_units if set(free_variables(idata)) <= set(traced) else ByAxes(idata)]
    estimates, observed = (read_group(idata, name) for name in ("estimate", "observed_data"))
    free = {each.name for each in parameters_of(model)}
    if not (
        set(free_variables(idata)) <= free <= set(estimates.data_vars)
        and all(each.name in observed for each in model.observed_RVs)
    ):
        raise ValueError(
            f"The model's variables ({listing(model.basic_RVs)}) are not those of the fit "
            f"({listing([*free_variables(idata), *observed.data_vars])}). Pass the fit's own model."
        )
    if not free <= set(traced):
        return [ByAxes(idata)]
    with held_warnings():
        # The fit has given any of these already.
        return ByModel.each_of(model, idata)
