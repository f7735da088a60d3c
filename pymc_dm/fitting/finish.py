"""Takes a compiled model's fit to its warnings and its result."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.data.sample import Sample
from pymc_dm.errors import held_warnings, warn
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.log_likelihood import of_rows
from pymc_dm.inference.checks import warn_about
from pymc_dm.inference.fitted import Fitted
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.observations import constant_data, current_value, data_source
from pymc_dm.results.cells import cell_tables
from pymc_dm.results.container import Result, labelled, read_group, with_groups
from pymc_dm.results.design import design_group
from pymc_dm.results.write import build_result

_BY_WEIGHT = " Rows are counted by their sampling weights, which add up to the fit's 'n_effective'."


def whole_fit(compiled: CompiledModel, data: Data, options: FitOptions) -> Result:
    """The whole fit, with its warnings."""
    with compiled.with_data(data.given).in_use():
        fitted, data = compiled.estimate(data, options)
        with held_warnings() as held:
            warn_about(
                compiled.mixture, fitted, compiled.naming(), robust=not compiled.is_likelihood
            )
        for each in held:
            is_by_weight = data.samples[0].weights is not None and re.search(
                r"\d rows?\b", str(each)
            )
            warn(f"{each}{_BY_WEIGHT if is_by_weight else ''}", type(each))
        return result_of(compiled, fitted, data, options)


def result_of(
    compiled: CompiledModel, fitted: Fitted, data: Data, options: FitOptions | None = None
) -> Result:
    """Lay a fit out for the user."""
    densities = [each.density for each in fitted.problem.parts]
    names, bandwidths = {e.name for e in densities}, {e.bandwidth for e in densities}
    settings: dict[str, str | float] = {
        **compiled.settings(),
        "density": names.pop() if len(names) == 1 else "by group",
        "density_option": compiled.density
        if isinstance(compiled.density, str)
        else repr(compiled.density),
        "bandwidth": bandwidths.pop() if len(bandwidths) == 1 else np.nan,
    }
    if fitted.problem.mixture.is_truncated:
        settings["components_in_use"] = fitted.problem.mixture.n_components
    if any(each.table.is_binned for each in data.groups):
        settings["binned"] = 1
    if np.isfinite(freedom := fitted.godambe.degrees_of_freedom):
        settings["degrees_of_freedom"] = freedom
    tables = cell_tables(fitted.groups, data)
    observed = observed_data(compiled, data)
    constant = constant_data(compiled.model)
    # The given ones are first, so that they keep their dims beside others of the old length.
    given = {name: values for name, values in data.given.items() if name in constant}
    constant = given | constant | given
    if data.has_design:
        tables["design"] = design_group(data.samples)
    naming = compiled.naming()
    for mixture, sample in zip(compiled.mixtures, data.samples, strict=True):
        naming = naming.with_entries(mixture.name, sample.entries)
    result = build_result(fitted, naming, settings, tables, observed, constant)
    if fitted.godambe.freedom_by_quantity is not None:
        result["fit"]["degrees_of_freedom"] = xr.Variable(
            "quantity", fitted.godambe.freedom_by_quantity
        )
    if data.samples[0].weights is not None:
        fit, rows = (
            result["fit"],
            [replace(e, weights=None).counts[e.counts > 0] for e in data.samples],
        )
        fit["n_effective"] = fit["n_observations"]
        fit["n_observations"] = sum(each.sum() for each in rows)
    if options is not None and options.log_likelihood:
        found = {
            mixture.name: of_rows(mixture, sample, read_group(result, "posterior"), fitted.at.x)
            for mixture, sample in zip(compiled.mixtures, data.samples, strict=True)
        }
        group = labelled(found, naming.of_rows(found), ("chain", "draw"))
        return with_groups(result, log_likelihood=group)
    return result


def observed_data(compiled: CompiledModel, data: Data) -> dict[str, Array]:
    pairs = zip(compiled.mixtures, data.samples, strict=True)
    return {name: each for pair in pairs for name, each in _observed_data(compiled, *pair).items()}


def _observed_data(compiled: CompiledModel, mixture: Mixture, sample: Sample) -> dict[str, Array]:
    observed = compiled.model.named_vars[mixture.observed.name]
    name, shape = mixture.name, current_value(data_source(compiled.model, observed)).shape
    if sample.frequencies is not None:
        return {name: sample.values, f"{name}_frequency": sample.frequencies}
    if sample.values.ndim > 1:
        return {name: sample.values}
    return {name: sample.values.reshape(shape if sample.values.size == np.prod(shape) else -1)}
