"""Lays a fit out as a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.density.options import PilotKDE
from pymc_dm.inference.criterion import penalty
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.theory import local_theory
from pymc_dm.model.naming import Naming
from pymc_dm.objective.prior import WithPrior
from pymc_dm.results.container import (
    FORMAT_VERSION,
    IS_TREE,
    Result,
    as_posterior,
    container,
    dataset,
    labelled,
)
from pymc_dm.solver.multistart import Solution
from pymc_dm.version import __version__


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
        **({"rivals": _rivals_group(fitted, naming)} if fitted.ambiguity.rivals else {}),
        "observed_data": labelled(observed, naming),
    }
    # PyMC 5 redraws from the prior whatever has a dim that seems to have changed, as one whose
    # labels are stored as text does, unless it finds that dim's length here.
    lengths = {} if IS_TREE else naming.lengths_of_text_dims()
    if constant or lengths:
        group = labelled(constant, naming)
        renamed = {dim: f"{dim}_label" for dim in lengths if dim in group.dims}
        groups["constant_data"] = group.rename(renamed).assign(lengths)
    if len(next(iter(each("draws").values()))):
        groups = {"posterior": as_posterior(each("draws"), naming), **groups}
    return container(groups)


def _fit_group(fitted: Fitted, naming: Naming, settings: Mapping[str, str | float]) -> xr.Dataset:
    divergence, n = fitted.solution.run.at.value, fitted.problem.n_observations
    if isinstance(objective := fitted.solution.objective, WithPrior):
        divergence = objective.of.divergence(fitted.at.x).value
    is_scored = fitted.problem.is_scored
    misfit = -fitted.assessed.score / n if is_scored else divergence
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
            "gdic": misfit + penalty(fitted.n_parameters, n),
            "score": fitted.assessed.score,
            "ignored_share": fitted.assessed.ignored_share,
            "n_ignored_in_class": fitted.ambiguity.n_in_class,
            "n_parameters": fitted.n_parameters,
            "n_observations": n,
            **bounds,
            "error_factor": (("quantity", "direction"), np.concatenate(factors)),
            **theory._asdict(),
            **_pilots(fitted),
        },
        {"rows": rows, "columns": rows, "quantity": np.array(quantities)},
        {
            **settings,
            "criterion": "score" if is_scored else "divergence",
            "package_version": __version__,
            "format_version": FORMAT_VERSION,
        },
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


def _rivals_group(fitted: Fitted, naming: Naming) -> xr.Dataset:
    values, rivals = zip(*fitted.ambiguity.rivals, strict=True)
    group = labelled(
        {name: np.array([each[name] for each in values]) for name in values[0]}, naming, ("rival",)
    )
    own = {
        name: ("rival", [getattr(each, name) for each in rivals])
        for name in ("score", "ignored_share")
    }
    return group.rename({name: f"{name}_estimate" for name in own if name in group}).assign(own)


def _pilots(fitted: Fitted) -> dict[str, tuple[tuple[str, str], Array]]:
    """All that the smoothed tables owe to the pilot fit. Each row begins with its table's place."""
    options = [(place, part.density.option) for place, part in enumerate(fitted.problem.parts)]
    pilots = [(place, each) for place, each in options if isinstance(each, PilotKDE)]
    found = {
        "pilot_clusters": [(place, *row) for place, each in pilots for row in each.clusters],
        "noise_layers": [
            (place, *row) for place, each in pilots for row in np.reshape(each.noise, (-1, 3))
        ],
    }
    return {
        name: ((name[:-1], "pilot_entry"), np.array(rows)) for name, rows in found.items() if rows
    }
