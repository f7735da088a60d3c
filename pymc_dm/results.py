"""Lays a fit out in ArviZ's containers. The only place that knows them."""

from collections.abc import Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.datasets import dataset
from pymc_dm.density.data import Sample
from pymc_dm.fitted import Fitted
from pymc_dm.inference.criterion import penalty
from pymc_dm.inference.theory import local_theory
from pymc_dm.naming import Naming
from pymc_dm.solver.multistart import Solution
from pymc_dm.version import __version__

FORMAT_VERSION = 1

# arviz.InferenceData with ArviZ 0.x, and xarray.DataTree with ArviZ 1.
Result = Any


def build_result(
    fitted: Fitted,
    naming: Naming,
    settings: Mapping[str, str | float],
    tables: Mapping[str, xr.Dataset],
    observed: Mapping[str, Array],
    constant: Mapping[str, Array],
) -> Result:
    """Assemble the groups."""

    def each(field: str) -> dict[str, Array]:
        return {name: getattr(value, field) for name, value in fitted.variables.items()}

    groups = {
        "estimate": labelled(each("estimate"), naming),
        "standard_error": labelled(each("standard_error"), naming),
        "fit": _fit_group(fitted, naming, settings),
        "optimizer_result": _optimizer_group(fitted.solution),
        **tables,
        "observed_data": labelled(observed, naming),
        **({"constant_data": labelled(constant, naming)} if constant else {}),
    }
    if len(next(iter(each("draws").values()))):
        groups = {"posterior": as_posterior(each("draws"), naming), **groups}
    return _container(groups)


def is_result(candidate: object) -> bool:
    """Whether this is one of ArviZ's containers, which are mappings too."""
    return isinstance(candidate, xr.DataTree | type(_container({})))


def with_groups(result: Result, **groups: xr.Dataset) -> Result:
    """A copy of a result, with some groups added or replaced."""
    names = result.children if isinstance(result, xr.DataTree) else result.groups()
    return _container({name: read_group(result, name).copy(deep=True) for name in names} | groups)


def as_posterior(draws: Mapping[str, Array], naming: Naming) -> xr.Dataset:
    """Draws of each variable, as one chain."""
    group = labelled({name: each[None] for name, each in draws.items()}, naming, ("chain", "draw"))
    group.attrs.update(inference_library="pymc_dm", inference_library_version=__version__)
    return group


def read_sample(result: Result) -> Sample:
    """The data that were fitted."""
    observed = read_group(result, "observed_data")
    name = min(map(str, observed.data_vars), key=len)
    values, frequencies = observed[name].values, observed.get(f"{name}_frequency")
    return Sample(
        values.reshape(-1, *read_group(result, "cells")["value"].shape[1:]),
        None if frequencies is None else frequencies.values,
    )


def _container(groups: Mapping[str, xr.Dataset]) -> Result:
    if int(az.__version__.partition(".")[0]) >= 1:
        return xr.DataTree.from_dict(groups)
    return az.InferenceData(**groups)


def read_group(result: Result, name: str) -> xr.Dataset:
    """One group of a result, from either stack."""
    try:
        group = result[name]
    except (IndexError, KeyError, TypeError) as error:
        raise ValueError(
            f"This is not a result of dm.fit(): it has no {name!r} group. "
            "For MCMC draws, use az.summary."
        ) from error
    found: xr.Dataset = group.to_dataset() if isinstance(group, xr.DataTree) else group
    return found


def labelled(
    arrays: Mapping[str, Array], naming: Naming, leading: Sequence[str] = ()
) -> xr.Dataset:
    """The model's variables under their own dims, after any `leading` ones."""
    variables, coords = {}, {}
    for name, values in arrays.items():
        axes = {
            **{dim: range(length) for dim, length in zip(leading, values.shape, strict=False)},
            **naming.axes(name, values.shape[len(leading) :]),
        }
        variables[name] = (list(axes), values)
        coords.update(axes)
    return dataset(variables, coords)


def _fit_group(fitted: Fitted, naming: Naming, settings: Mapping[str, str | float]) -> xr.Dataset:
    divergence, n = fitted.solution.run.at.value, fitted.cells.n_observations
    square, rows = ("rows", "columns"), np.array(naming.coordinate_labels())
    quantities = [
        label
        for name, variable in fitted.variables.items()
        for label in naming.labels(name, variable.estimate.shape)
    ]
    bounds = {
        end: (
            "quantity",
            np.concatenate([getattr(v, end).ravel() for v in fitted.variables.values()]),
        )
        for end in ("lower_bound", "upper_bound")
    }
    factors = [
        each.error_factor.reshape(each.estimate.size, each.error_factor.shape[-1])
        for each in fitted.variables.values()
    ]
    theory = local_theory(fitted.solution.objective, fitted.at, fitted.godambe)
    return dataset(
        {
            "mean_vector": ("rows", np.where(fitted.unused, np.nan, fitted.at.x)),
            "covariance_matrix": (square, fitted.godambe.covariance),
            "sensitivity": (square, fitted.godambe.sensitivity),
            "variability": (square, fitted.godambe.variability),
            "divergence": divergence,
            "gdic": divergence + penalty(fitted.n_parameters, n),
            "n_parameters": fitted.n_parameters,
            "n_observations": n,
            **bounds,
            "error_factor": (("quantity", "direction"), np.concatenate(factors)),
            **theory._asdict(),
        },
        {"rows": rows, "columns": rows, "quantity": np.array(quantities)},
        {**settings, "package_version": __version__, "format_version": FORMAT_VERSION},
    )


def _optimizer_group(solution: Solution) -> xr.Dataset:
    run = solution.run
    return dataset(
        {
            "success": run.reason.success,
            "message": run.reason.value,
            "nit": run.iterations,
            "fun": run.at.value,
            "history": ("iteration", np.array(run.history)),
            "start_fun": ("start", solution.start_values),
        },
        {"iteration": range(len(run.history)), "start": range(len(solution.start_values))},
    )
