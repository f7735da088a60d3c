"""Lays out what a fit of units says of each observation, and of each unit."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.units import UnitData
from pymc_dm.inference.unit_fit import UnitFit, ignored_slots
from pymc_dm.latent.design import Design
from pymc_dm.model.naming import Naming, as_coordinates
from pymc_dm.results.cells import stacked
from pymc_dm.results.container import dataset


def unit_cells(fit: UnitFit, data: UnitData) -> xr.Dataset:
    """A cell for each observation, in the data's order, with the observed variables end to end."""
    final, family = fit.final, fit.final.criterion.family
    noise, n = final.criterion.row_noise, family.n_rows
    outcomes = family.conditional.ties.outcomes
    is_given = [each.seen_in(own) for each, own in zip(outcomes, data.values, strict=True)]
    # The others are impossible under the model.
    is_fitted = np.concatenate([s[g] for s, g in zip(family.is_seen, is_given, strict=True)])

    def by_cell(by_row: Array | float, otherwise: float) -> Array:
        found = np.full(len(is_fitted), otherwise)
        found[is_fitted] = by_row
        return found

    unit = np.concatenate([own[given] for own, given in zip(family.owners, is_given, strict=False)])
    log_excess = np.full(n, -np.inf) if noise is None else noise.log_odds
    kept = final.at.posterior.kept[family.slot[:n]]
    residual = by_cell((1 + np.exp(log_excess - final.by_row.log_f)) / kept - 1, np.inf)
    observed = final.criterion.structure.weights[unit] / final.counts.sum()
    values = stacked(
        [each[given] for each, given in zip(data.values, is_given, strict=True)], np.nan
    )
    if all(each.is_discrete for each in outcomes) and (np.abs(values) < 2**53).all():
        values = values.astype(np.int64)
    cells = dataset(
        {
            "value": (("cell", "dimension")[: values.ndim], values),
            "observed": ("cell", observed),
            "fitted": ("cell", observed / (1 + residual)),
            "pearson_residual": ("cell", residual),
            "log_excess": ("cell", by_cell(log_excess, -np.inf)),
            "noise_share": (
                "cell",
                by_cell(0 if noise is None else -np.expm1(noise.log_real), 0.0),
            ),
            "weight": ("cell", by_cell(final.weights, 0.0)),
            "responsibility": (("cell", "component"), final.at.posterior.shares.T[unit]),
        },
        {"cell": range(len(unit)), "component": range(family.n_classes)},
    )
    if values.ndim > 1:
        # As any other fit of vectors has them.
        cells["row_ratio"], cells["row_weight"] = (
            ("row", e) for e in (1 / (1 + residual), cells["weight"].values)
        )
    places = [np.nonzero(each.reshape(len(each), -1)) for each in is_given]
    position, column = map(np.concatenate, zip(*places, strict=True))
    names = np.repeat([each.name for each in outcomes], [each.sum() for each in is_given])
    coords = {"position": position, "observed_variable": names, "unit": unit}
    if any(each.ndim > 1 for each in is_given):
        coords["column"] = column
    labels = data.labels
    if labels is None:
        # A Bambi model carries its frame's index.
        labels = getattr(family.conditional.ties.parameters.model, "frame_index", None)
        labels = None if labels is None or labels.equals(pd.RangeIndex(len(labels))) else labels
    if labels is not None and position.max() < len(labels):
        coords["label"] = as_coordinates(labels)[position]
    return cells.assign_coords({name: ("cell", each) for name, each in coords.items()})


def latent_group(fit: UnitFit, design: Design, path: Array | None, naming: Naming) -> xr.Dataset:
    """Each unit's classes, on the label's own dims; and what it takes to restore the fit."""
    at, criterion = fit.final.at, fit.final.criterion
    family, strays = criterion.family, criterion.strays
    ties, shape = family.conditional.ties, family.label_shape
    axes: dict[str, Array | range] = {"unit": range(shape[0])}
    if ties.label is not None:
        axes = naming.axes(ties.label.name, shape)
    elif ties.effects:
        own = naming.axes(ties.effects[0].name, family.effect_shapes[0])
        axes = dict([max(own.items(), key=lambda each: len(each[1]))])
    dims = tuple(axes)

    def by_unit(array: Array, *others: str) -> tuple[tuple[str, ...], Array]:
        return (*dims, *others), array.reshape(*shape, *array.shape[1:])

    variables = {
        "probability": by_unit(at.posterior.shares.T, "component"),
        "weight": by_unit(at.posterior.kept.clip(0, 1)),
        "is_outlier": by_unit(ignored_slots(fit.final)),
        "n_observations": by_unit(family.sizes),
        "frequency": by_unit(design.repeats),
        "sampling_weight": by_unit(design.weights),
    }
    attrs: dict[str, str | float] = {"n_nodes": criterion.n_nodes}
    if fit.effects:
        attrs["effects"] = "\n".join(fit.effects)
    if path is not None:
        variables["path"] = by_unit(path)
    if design.clusters is not None:
        variables["cluster"] = by_unit(design.clusters)
    if strays is not None:
        variables["log_noise"] = by_unit(strays.log_density)
        attrs |= {"noise_enter": strays.enter, "noise_stay": strays.stay}
    if at.normals:
        centres, roots, _ = (np.stack(each, axis=1) for each in zip(*at.normals, strict=True))
        variables["node_centre"] = by_unit(centres, "component", "effect_entry")
        variables["node_root"] = by_unit(roots, "component", "effect_entry", "effect_direction")
    return dataset(variables, {**axes, "component": range(family.n_classes)}, attrs)
