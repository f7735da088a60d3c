"""The pictures of a fit by rows."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.plane import some_of
from pymc_dm.analysis.plots.shown import Observed, weights_of
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.window import Window, how_many_ignored, note
from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.arrays import Array
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.errors import listing
from pymc_dm.model.given import given_model
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import group_index, has_groups, saved_rows

# A component's curve is its mean at this many rows, each from this many draws.
_CURVE_POINTS, _CURVE_DRAWS = 60, 4000
_POINT_DRAWS = 100


class Rows(NamedTuple):
    """One observed variable's rows, or one group's."""

    name: str
    variable: int
    cells: xr.Dataset
    values: Array
    covariates: Array | None

    @classmethod
    def of(cls, idata: Result, group: object) -> "Rows":
        by_variable = saved_rows(idata)
        names, label = list(by_variable), None
        if group in names or (group is None and len(names) == 1):
            name = str(group or names[0])
        elif has_groups(idata):
            table = read_group(idata, "tables").isel(group=group_index(idata, group))
            name, label = (str(table[each].item()) for each in ("observed_variable", "group"))
        else:
            raise ValueError(f"group must be one of {listing(map(repr, names))}; got {group!r}.")
        sample, cells = by_variable[name]
        rows = (cells["observed"].values > 0) & (label is None or cells["group"].values == label)
        covariates = None if sample.covariates is None else sample.covariates[rows]
        return cls(name, names.index(name), cells.isel(cell=rows), sample.values[rows], covariates)

    @property
    def is_outlier(self) -> Array:
        return np.asarray(self.cells["weight"].values < IGNORED_BELOW)

    def one_by_one(self) -> Observed:
        return Observed(self.name, self.values, np.ones(len(self.values), int), self.is_outlier)

    @property
    def is_regression(self) -> bool:
        """Whether they are numbers whose covariates differ."""
        varies = self.covariates is not None and (self.covariates != self.covariates[0]).any()
        return bool(varies and self.values.ndim == 1)


def draw_regression(idata: Result, rows: Rows, model: pm.Model | None, ax: "Axes | None") -> Axes:
    """The points with each component's mean, against the one covariate or else the fitted mean."""
    assert rows.covariates is not None
    column, labels = (
        _only_covariate(rows.covariates),
        np.nan_to_num(rows.cells["responsibility"].values).argmax(axis=1),
    )
    restored = None
    if column is None or given_model(model) is not None:
        restored = restore(idata, model).of_group(rows.variable)
    ax, shown = style.axes(ax), some_of(np.ones(len(labels), dtype=bool))
    y, labels, is_outlier = rows.values[shown], labels[shown], rows.is_outlier[shown]
    looks = style.line_styles(rows.cells.sizes["component"])
    if column is None:
        assert restored is not None
        x = _means(restored, rows.covariates[shown], _POINT_DRAWS)[np.arange(len(y)), labels]
        ax.axline((float(np.nanmedian(x)),) * 2, slope=1, color=style.GUIDE, linewidth=0.8)
        ax.set_xlabel("Mean of the likeliest component")
    else:
        x = rows.covariates[shown, column]
        ax.set_xlabel(_name_of(idata, rows.covariates[:, column]))
    names = style.component_labels(weights_of(rows.cells, None))
    style.points_by_component(ax, x, y, labels, is_outlier, names, 14)
    window = Window.around(np.sort(y), np.ones(len(y), dtype=int), is_outlier[np.argsort(y)])
    if column is not None and restored is not None:
        order = np.argsort(rows.covariates[:, column])
        along = rows.covariates[order, column]
        picked = np.searchsorted(along, np.linspace(along[0], along[-1], _CURVE_POINTS))
        grid = rows.covariates[order[np.unique(picked.clip(max=len(order) - 1))]]
        for means, look in zip(_means(restored, grid, _CURVE_DRAWS).T, looks, strict=False):
            ax.plot(grid[:, column], means, linewidth=2, **look)
    margin = 0.05 * (window.high - window.low) or 0.5
    ax.set(ylim=(window.low - margin, window.high + 2 * margin), ylabel=rows.name)
    if beyond := int((~window.holds(y)).sum()):
        ignored = int((~window.holds(y) & is_outlier).sum())
        note(
            ax,
            f"{beyond:,} more beyond the axis{how_many_ignored(beyond, ignored)}",
            1,
            is_outlier=2 * ignored > beyond,
        )
    style.legend_below_notes(ax)
    return ax


def as_table(idata: Result, rows: Rows) -> Observed:
    """Rows that share a distribution, as distinct values."""
    values, first, place = np.unique(rows.values, axis=0, return_index=True, return_inverse=True)
    observed = rows.cells["observed"].values
    whole = saved_rows(idata)[rows.name][0]
    total = len(whole.values) if whole.frequencies is None else whole.frequencies.sum()
    counts = np.round(np.bincount(place.ravel(), observed) * total).astype(np.int64)
    return Observed(rows.name, values, counts, rows.is_outlier[first])


def _only_covariate(covariates: Array) -> int | None:
    """Any column of which all the others are smooth functions, as its square is."""
    if not np.isfinite(covariates).all():
        return None
    spans = np.ptp(covariates, axis=0)
    for column in np.flatnonzero(spans > 0).tolist():
        ordered = covariates[np.argsort(covariates[:, column], kind="stable")]
        steps = np.abs(np.diff(ordered, axis=0))
        if (steps.sum(axis=0) <= 4 * spans).all() and not steps[steps[:, column] == 0].any():
            return int(column)
    return None


def _name_of(idata: Result, column: Array) -> str:
    with suppress(ValueError):
        for name, each in read_group(idata, "constant_data").items():
            if np.array_equal(each.values, column):
                return str(name)
    return "Covariate"


def _means(restored: Restored, covariates: Array, draws: int) -> Array:
    """(row, component): the mean of some draws."""
    compiled = restored.problem.parts[0].objective.compiled
    with restored.compiled.in_use():
        try:
            values = compiled.draws(restored.at.x, np.tile(covariates, (draws, 1)), 0)
        except NotImplementedError as error:
            raise ValueError(
                f"The means of {restored.mixture.name!r} come from draws, and a component has no "
                "random generator. Give it one, or use dm.plot_residuals."
            ) from error
    return np.asarray(values.reshape(draws, len(covariates), -1).mean(axis=0))
