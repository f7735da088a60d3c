"""`report`, which fits the likelihood too where that would differ."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from pymc_dm.analysis.mcmc.comparison import compare_to_mcmc
from pymc_dm.analysis.restore import restore
from pymc_dm.analysis.restore_units import restore_units
from pymc_dm.arguments import FitOptions
from pymc_dm.data.groups import gather
from pymc_dm.divergences.families import KL
from pymc_dm.errors import InvalidDataError, held_warnings
from pymc_dm.fitting.finish import whole_fit
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.unit_result import fit_units
from pymc_dm.results.container import Result, container, read_group
from pymc_dm.results.read import has_all_rows, has_units, is_by_rows
from pymc_dm.results.report import Report, report_of


def report(idata: Result, *, model: pm.Model | None = None) -> Report:
    """Say in plain words what a fit did, what it ignored, and whether it converged.

    The table leaves out Deterministics with an entry for each row, and what a symmetric matrix
    repeats. `summary` has everything.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` or of `sample`.
    model : pymc.Model or bambi.Model, optional
        The model that was fitted; by default, any model in context. If the fit ignored some
        observations, the model is fitted by maximum likelihood too, for comparison.

    Returns
    -------
    object
        It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> text = str(dm.report(dm.fit(model=model, data=[*counts, 500, 500]), model=model))
    >>> "likelihood" in text
    True
    """
    has_ignored = float(read_group(idata, "fit").get("ignored_share", 0)) > 0
    if has_ignored and "estimate" in idata and has_all_rows(idata):
        # There may be no model in context, or another one, and the report is of use without it.
        with suppress(*(() if model is not None else (TypeError, ValueError))):
            return report_of(idata, _likelihood(idata, model))
        return report_of(idata, "With model=, the report shows maximum likelihood's estimates too.")
    return report_of(idata)


def _likelihood(idata: Result, model: pm.Model | None) -> pd.Series | str:
    """The estimates of maximum likelihood on the same data, or why there are none."""
    refit = (_of_units if has_units(idata) else _of_rows)(idata, model)
    with held_warnings():
        try:
            result = refit(FitOptions(draws=0, random_seed=0, progressbar=False))
        except InvalidDataError as error:
            return f"Maximum likelihood cannot fit these data. {error}"
    if not read_group(result, "optimizer_result")["success"]:
        return "Maximum likelihood does not converge on these data."
    # Outliers change the weights, and so the order in which a fit labels its components.
    as_draws = read_group(result, "estimate").expand_dims(chain=[0], draw=[0, 1])
    with held_warnings():
        return compare_to_mcmc(idata, container({"posterior": as_draws}), model=model)["mcmc_mean"]


def _of_rows(idata: Result, model: pm.Model | None) -> Callable[[FitOptions], Result]:
    restored = restore(idata, model)
    robust, saved = restored.compiled, restored.data
    # A table is too small to be worth a compile.
    backend = robust.backend if is_by_rows(idata) else "python"
    with held_warnings():
        compiled = ModelSpec(KL(), robust.model, backend=backend, priors=robust.priors).compiled
        data = gather(compiled.mixtures, saved.samples, "auto", saved.given)
    return partial(whole_fit, compiled, saved if is_by_rows(idata) else data)


def _of_units(idata: Result, model: pm.Model | None) -> Callable[[FitOptions], Result]:
    restored, cells = restore_units(idata, model), read_group(idata, "cells")
    robust, design, data = restored.compiled, restored.units.design, restored.data
    if (design.weights[cells["unit"]] != 1).any():
        # Each row takes those of its unit.
        unit = np.zeros(len(data.values[0]), dtype=int)
        unit[cells["position"]] = cells["unit"]
        weights = design.weights / np.maximum(design.repeats, 1)
        data = data._replace(frequencies=design.repeats[unit], weights=weights[unit])
    settings = {name: getattr(robust, name) for name in ("backend", "priors", "marginalize")}
    with held_warnings():
        compiled = ModelSpec(KL(), robust.model, **settings).of_units
    return partial(fit_units, compiled, data, drops_empty=True)
