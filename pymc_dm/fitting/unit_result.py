"""Takes a model of units from its data to its warnings and its result."""

import numpy as np

from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array, end_to_end
from pymc_dm.backends.recursion import recursion
from pymc_dm.data.units import UnitData
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.fitting.log_likelihood import of_units
from pymc_dm.fitting.unit_model import UnitModel, Units
from pymc_dm.inference.criterion import penalty
from pymc_dm.inference.delta import Reported
from pymc_dm.inference.unit_checks import warn_about_units
from pymc_dm.inference.unit_fit import UnitFit
from pymc_dm.latent.structures import Chain
from pymc_dm.model.observations import constant_data
from pymc_dm.results.container import Result, read_group, with_groups
from pymc_dm.results.units import latent_group, unit_cells
from pymc_dm.results.write import assembled, fit_group, optimizer_group, rivals_group


def fit_units(
    compiled: UnitModel, data: UnitData, options: FitOptions, *, drops_empty: bool = False
) -> Result:
    """The whole fit, with its warnings."""
    with compiled.with_data(data.given).in_use():
        fit, units = compiled.estimate(data, options, drops_empty=drops_empty)
        warn_about_units(fit, compiled.naming())
        return unit_result(compiled, fit, units, data, options)


def unit_result(
    compiled: UnitModel, fit: UnitFit, units: Units, data: UnitData, options: FitOptions
) -> Result:
    """Lay a fit out for the user."""
    final, naming, ties = fit.final, compiled.naming(), compiled.ties
    at, criterion, n = final.at, final.criterion, float(units.design.weights.sum())
    width = fit.godambe.root.shape[1]
    every = fit.variables | {
        name: each._replace(error_factor=np.full((*each.estimate.shape, width), np.nan))
        for name, each in fit.effects.items()
    }
    variables: dict[str, Reported] = {
        name: every[name] for name in compiled.model.named_vars if name in every
    }
    # The cells also hold the values that the model cannot produce, which the fit left out.
    cells = unit_cells(fit, data)
    is_ignored = cells["weight"].values < IGNORED_BELOW
    scalars = {
        "divergence": -float(criterion.structure.weights @ at.posterior.terms) / n,
        "gdic": -final.score / n + penalty(fit.structure.n_parameters, round(n)),
        "score": final.score,
        "ignored_share": float(np.average(is_ignored, weights=cells["observed"].values)),
        "n_ignored_in_class": fit.n_in_class,
        "n_parameters": fit.structure.n_parameters,
        "n_observations": round(float(units.design.repeats @ (units.design.weights > 0))),
        **({} if data.weights is None else {"n_effective": n}),
    }
    settings = compiled.settings() | {
        "density": "rows",
        "density_option": compiled.density,
        "bandwidth": np.nan,
        "criterion": "score",
        "units": "chain" if ties.has_chain else "subjects",
        "label": "" if ties.label is None else ties.label.name,
        # One on each line.
        "marginalized": "\n".join(each.name for each in ties.effects),
        "discrete": "\n".join(each.name for each in ties.outcomes if each.is_discrete),
        "effects_were_found": int(compiled.marginalize is True),
    }
    if np.isfinite(freedom := fit.godambe.degrees_of_freedom):
        settings["degrees_of_freedom"] = freedom
    path = None
    if isinstance(chain := criterion.structure, Chain):
        maximised = recursion(compiled.backend_used, maximises=True)
        path = chain.likeliest_path(maximised, at.log_lik, at.of_label, criterion.strays)
        path = np.where(path < criterion.family.n_classes, path, -1)
    x, history = (
        np.where(fit.structure.unused, np.nan, at.x),
        np.array(fit.estimate.run.history) / n,
    )
    groups = {
        "fit": fit_group(x, fit.godambe, variables, naming, scalars, settings),
        "optimizer_result": optimizer_group(fit.estimate.reason, history, fit.found.start_values),
        "cells": cells,
        "latent": latent_group(fit, units.design, path, naming),
    }
    if fit.godambe.freedom_by_quantity is not None:
        groups["fit"]["degrees_of_freedom"] = ("quantity", _freedom(fit, variables))
    if fit.rivals:
        unknown = {name: np.full(each.estimate.shape, np.nan) for name, each in variables.items()}
        groups["rivals"] = rivals_group(
            [(unknown | e.values, e.maximum) for e in fit.rivals], naming
        )
    observed = {
        outcome.name: values.astype(np.int64)
        if outcome.is_discrete and (np.abs(values) < 2**53).all()
        else values
        for outcome, values in zip(ties.outcomes, data.values, strict=True)
    }
    constant = constant_data(compiled.model)
    constant |= {name: values for name, values in data.given.items() if name in constant}
    result = assembled(variables, naming, groups, observed, constant)
    if not options.log_likelihood:
        return result
    found = of_units(criterion, at, data, read_group(result, "posterior"))
    return with_groups(result, log_likelihood=found)


def _freedom(fit: UnitFit, variables: dict[str, Reported]) -> Array:
    """The degrees of freedom of each entry of the variables. An effect has those of the fit."""
    assert fit.godambe.freedom_by_quantity is not None
    places = end_to_end([each.estimate.size for each in fit.variables.values()])
    own = {
        name: fit.godambe.freedom_by_quantity[e]
        for name, e in zip(fit.variables, places, strict=True)
    }
    usual = fit.godambe.degrees_of_freedom
    return np.concatenate(
        [own.get(name, np.full(e.estimate.size, usual)) for name, e in variables.items()]
    )
