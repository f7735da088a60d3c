"""Lays a fit out as a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.density.options import PilotKDE
from pymc_dm.inference.criterion import penalty
from pymc_dm.inference.delta import Reported
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.godambe import Godambe
from pymc_dm.inference.theory import local_theory
from pymc_dm.model.naming import Naming
from pymc_dm.objective.prior import WithPrior
from pymc_dm.optimise.loop import Reason
from pymc_dm.results.container import (
    FORMAT_VERSION,
    IS_TREE,
    Result,
    as_posterior,
    container,
    dataset,
    labelled,
)
from pymc_dm.version import __version__


def build_result(
    fitted: Fitted,
    naming: Naming,
    settings: Mapping[str, str | float],
    tables: Mapping[str, xr.Dataset],
    observed: Mapping[str, Array],
    constant: Mapping[str, Array],
) -> Result:
    """Lay out a fit of independent rows."""
    run = fitted.solution.run
    history = np.array([*run.history[:-1], run.at.value])
    groups = {
        "fit": _fit_group(fitted, naming, settings),
        "optimizer_result": optimizer_group(run.reason, history, fitted.solution.start_values),
        **tables,
    }
    if fitted.ambiguity.rivals:
        groups["rivals"] = rivals_group(fitted.ambiguity.rivals, naming)
    return assembled(fitted.variables, naming, groups, observed, constant)


def assembled(
    variables: Mapping[str, Reported],
    naming: Naming,
    own_groups: Mapping[str, xr.Dataset],
    observed: Mapping[str, Array],
    constant: Mapping[str, Array],
) -> Result:
    """A result of any kind, from its variables, its data and its other groups."""

    def each(field: str) -> dict[str, Array]:
        return {name: getattr(value, field) for name, value in variables.items()}

    groups = {
        "estimate": labelled(each("estimate"), naming),
        "standard_error": labelled(each("standard_error"), naming),
        **own_groups,
        "observed_data": labelled(observed, naming),
    }
    # PyMC 5 redraws from the prior whatever has a dim that seems to have changed, as one whose
    # labels are stored as text does, unless it finds that dim's length here.
    lengths = {} if IS_TREE else naming.lengths_of_text_dims()
    if constant or lengths:
        group = labelled(constant, naming)
        renamed = {dim: f"{dim}_label" for dim in lengths if dim in group.dims}
        groups["constant_data"] = group.rename(renamed).assign(lengths)
    if draws := {name: own for name, own in each("draws").items() if len(own)}:
        groups = {"posterior": as_posterior(draws, naming), **groups}
    return container(groups)


def _fit_group(fitted: Fitted, naming: Naming, settings: Mapping[str, str | float]) -> xr.Dataset:
    divergence, n = fitted.solution.run.at.value, fitted.problem.n_observations
    if isinstance(objective := fitted.solution.objective, WithPrior):
        divergence = objective.of.divergence(fitted.at.x).value
    is_scored = fitted.problem.is_scored
    misfit = -fitted.assessed.score / n if is_scored else divergence
    theory = local_theory(
        fitted.solution.objective, fitted.at, fitted.godambe, float(settings["empty_cell_weight"])
    )
    others = {
        "divergence": divergence,
        "gdic": misfit + penalty(fitted.n_parameters, n),
        "score": fitted.assessed.score,
        "ignored_share": fitted.assessed.ignored_share,
        "n_ignored_in_class": fitted.ambiguity.n_in_class,
        "n_parameters": fitted.n_parameters,
        "n_observations": n,
        **theory._asdict(),
        **_pilots(fitted),
    }
    settings = {**settings, "criterion": "score" if is_scored else "divergence"}
    x = np.where(fitted.unused, np.nan, fitted.at.x)
    return fit_group(x, fitted.godambe, fitted.variables, naming, others, settings)


def fit_group(
    x: Array,
    godambe: Godambe,
    variables: Mapping[str, Reported],
    naming: Naming,
    others: Mapping[str, Any],
    settings: Mapping[str, str | float],
) -> xr.Dataset:
    square, rows = ("rows", "columns"), np.array(naming.coordinate_labels())
    quantities = [
        label
        for name, each in variables.items()
        for label in naming.labels(name, each.estimate.shape)
    ]
    bounds = {
        end: ("quantity", np.concatenate([getattr(v, end).ravel() for v in variables.values()]))
        for end in ("lower_bound", "upper_bound")
    }
    factors = [
        each.error_factor.reshape(each.estimate.size, each.error_factor.shape[-1])
        for each in variables.values()
    ]
    return dataset(
        {
            "mean_vector": ("rows", x),
            "covariance_matrix": (square, godambe.covariance),
            "sensitivity": (square, godambe.sensitivity),
            "variability": (square, godambe.variability),
            **others,
            **bounds,
            "error_factor": (("quantity", "direction"), np.concatenate(factors)),
        },
        {"rows": rows, "columns": rows, "quantity": np.array(quantities)},
        {**settings, "package_version": __version__, "format_version": FORMAT_VERSION},
    )


def optimizer_group(reason: Reason, history: Array, start_values: Array) -> xr.Dataset:
    return dataset(
        {
            "success": reason.success,
            "message": reason.value,
            "nit": len(history) - 1,
            "fun": history[-1],
            "history": ("iteration", history),
            "start_fun": ("start", start_values),
        },
        {"iteration": range(len(history)), "start": range(len(start_values))},
    )


def rivals_group(found: Sequence[tuple[dict[str, Array], Any]], naming: Naming) -> xr.Dataset:
    """From each rival's values, and something that has its `score` and `ignored_share`."""
    values, rivals = zip(*found, strict=True)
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
