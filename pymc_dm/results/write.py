"""Lays a fit out as a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.inference.criterion import penalty
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.theory import local_theory
from pymc_dm.model.naming import Naming
from pymc_dm.results.container import Result, as_posterior, container, dataset, labelled
from pymc_dm.solver.multistart import Solution
from pymc_dm.version import __version__

FORMAT_VERSION = 1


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
    return container(groups)


def _fit_group(fitted: Fitted, naming: Naming, settings: Mapping[str, str | float]) -> xr.Dataset:
    divergence, n = fitted.solution.run.at.value, fitted.problem.n_observations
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
    theory = local_theory(
        fitted.solution.objective, fitted.at, fitted.godambe, float(settings["empty_cell_weight"])
    )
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
