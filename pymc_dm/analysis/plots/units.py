"""Pictures of a series with its regimes, of subjects' paths, and of classes' item profiles."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.analysis.new_covariates import formula_covariates
from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.shown import Observed
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.window import Window, note
from pymc_dm.arrays import Array
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.model.bambi import is_bambi
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read_units import is_chain, outcome_names, unit_labels

_MOST_PATHS = 300
# A class has a mean path if its subjects were seen at no more distinct times than this.
_MOST_TIMES = 30
_MOST_TICKS = 30


def draw_units(result: Result, model: Any, group: object, ax: "Axes | None") -> Axes:
    """The picture that suits the layout of the data."""
    names, observed = outcome_names(result, group), read_group(result, "observed_data")
    latent, settings = read_group(result, "latent"), read_group(result, "fit").attrs
    numbers = [_numbers(result, name) for name in names]
    has_one_line = all((each["unit"] == each["position"]).all() for each in numbers)
    ax = style.axes(ax)
    if has_one_line and not (is_chain(result) or settings["marginalized"]):
        numbers, labels = [pd.concat(numbers, ignore_index=True)], _class_labels(latent, "Class")
        _draw_profiles(ax, numbers[0], observed, _masses(latent), labels)
    elif is_chain(result):
        _draw_series(ax, numbers[0], result)
    else:
        _draw_paths(ax, numbers[0], result, model)
    style.legend_below_notes(ax)
    return ax


def draw_items(
    result: Result, data: Observed, shares: Array, weights: Array, ax: "Axes | None"
) -> Axes:
    """The profiles of a mixture of vectors. `shares` are the rows' responsibilities."""
    unit, column = np.indices(data.values.shape).reshape(2, -1)
    numbers = pd.DataFrame({"name": data.name, "unit": unit, "column": column, "weight": 1.0})
    numbers = numbers.assign(value=1.0 * data.values.ravel(), is_outlier=data.is_outlier[unit])
    ax, masses = style.axes(ax), np.nan_to_num(shares) * data.counts[:, None]
    observed, labels = read_group(result, "observed_data"), style.component_labels(weights)
    _draw_profiles(ax, numbers[~numbers["is_outlier"]], observed, masses, labels)
    if n := data.counts[data.is_outlier].sum():
        note(ax, f"Without {n:,} down-weighted row{'s' * int(n > 1)}", 1, is_outlier=True)
    style.legend_below_notes(ax)
    return ax


def complete_vectors(result: Result, group: object) -> tuple[Observed, Array, Array]:
    """For `plot_pairs`: the rows with no gap, the likeliest class of each, and the weights."""
    name, latent = outcome_names(result, group)[0], read_group(result, "latent")
    values, rows = read_group(result, "observed_data")[name].values, _numbers(result, name)
    if values.ndim != 2 or not (rows["unit"] == rows["position"]).all():
        raise ValueError(f"{name!r} is no table with a line for each unit. Use dm.plot_fit.")
    is_whole = ~np.isnan(values).any(axis=1)
    if not is_whole.any():
        raise ValueError(f"No row of {name!r} is complete. Use dm.plot_fit.")
    is_outlier = np.isin(np.arange(len(values)), rows.loc[rows["is_outlier"], "position"])
    data = Observed(name, values[is_whole], np.ones(is_whole.sum(), int), is_outlier[is_whole])
    return data, latent["probability"].values[is_whole].argmax(axis=1), _class_shares(latent)


def _numbers(result: Result, name: str) -> pd.DataFrame:
    """A line for each number that was seen of one variable. A vector has one for each entry."""
    cells, whole = read_group(result, "cells"), read_group(result, "observed_data")[name]
    own = cells.isel(cell=cells["observed_variable"].values == name)
    values = own["value"].values.reshape(own.sizes["cell"], -1).astype(float)
    cell, entry = np.nonzero(~np.isnan(values))
    column = own["column"].values[cell] if "column" in own.coords else 0
    found: dict[str, Any] = {
        each: own[each].values[cell] for each in ("unit", "position", "weight")
    }
    found |= {"name": name, "value": values[cell, entry], "entry": entry}
    found["column"] = column * (whole.shape[-1] if entry.any() else 1) + entry
    return pd.DataFrame(found).assign(is_outlier=found["weight"] < IGNORED_BELOW)


def _class_shares(latent: xr.Dataset) -> Array:
    mass = (latent["weight"] * latent["sampling_weight"]).values.ravel()
    return np.asarray(mass @ latent["probability"].values.reshape(len(mass), -1) / mass.sum())


def _masses(latent: xr.Dataset) -> Array:
    """(unit, class): how much each unit counts in each class."""
    masses = (latent["probability"] * latent["sampling_weight"]).values
    return np.asarray(masses.reshape(-1, latent.sizes["component"]))


def _class_labels(latent: xr.Dataset, noun: str) -> list[str]:
    return [f"{noun} {k} ({each:.0%})" for k, each in enumerate(_class_shares(latent))]


def _draw_series(ax: Axes, numbers: pd.DataFrame, result: Result) -> None:
    """Several series go end to end. Of a table or of vectors, the first column is shown."""
    path = (latent := read_group(result, "latent"))["path"]
    numbers = numbers[numbers["entry"] == 0].drop_duplicates("unit")
    steps, states = path[path.dims[-1]].values, path.values.ravel()
    steps = unit_labels(result).to_numpy() if path.ndim == 1 else steps
    is_timed = path.ndim == 1 and steps.dtype.kind in "iufM" and (steps[1:] > steps[:-1]).all()
    times = steps if is_timed else np.arange(path.size)
    unit, y, is_outlier = (numbers[each].to_numpy() for each in ("unit", "value", "is_outlier"))
    line = np.full(path.size, np.nan)
    line[unit[~is_outlier]] = y[~is_outlier]
    for x, each in zip(*(e.reshape(-1, len(steps)) for e in (times, line)), strict=True):
        ax.plot(x[~np.isnan(each)], each[~np.isnan(each)], color=style.GUIDE, linewidth=0.5)
    for start in times[len(steps) :: len(steps)]:
        ax.axvline(start - 0.5, color="black", linewidth=0.8)
    # Each step is shaded halfway to its neighbours.
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]]).repeat(2)[1:-1]
    shade: dict[str, Any] = {"alpha": 0.13, "linewidth": 0, "transform": ax.get_xaxis_transform()}
    for k, colour in zip(range(latent.sizes["component"]), cycle(style.COLOURS)):
        ax.fill_between(edges, 0, 1, where=(states == k).repeat(2), color=colour, **shade)
    state = latent["probability"].values.argmax(axis=-1).ravel()
    state = np.where(states < 0, state, states)[unit]
    size = float(np.clip(4000 / len(y), 2, 16))
    labels, y = _class_labels(latent, "State"), _framed(ax, y, is_outlier)
    style.points_by_component(ax, times[unit], y, state, is_outlier, labels, size)
    is_named = is_timed and "_dim_" not in str(path.dims[0])
    xlabel = "Step" if path.ndim == 1 else "Step, with the series end to end"
    xlabel = xlabel if np.array_equal(times, np.arange(path.size)) else "Time"
    if times.dtype.kind == "M":
        style.short_dates(ax.xaxis)
    ax.set(xlabel=path.dims[0] if is_named else xlabel, ylabel=numbers["name"].iloc[0])


def _draw_paths(ax: Axes, numbers: pd.DataFrame, result: Result, model: Any) -> None:
    latent = read_group(result, "latent")
    numbers = numbers[numbers["entry"] == 0]
    xlabel, x = _times(numbers, result, model)
    numbers = numbers.assign(x=x).sort_values(["unit", "x"])
    shares = latent["probability"].values.reshape(-1, latent.sizes["component"])
    is_stray, kept = latent["is_outlier"].values.ravel(), numbers[~numbers["is_outlier"]]
    units = numbers["unit"].unique()
    shown = np.random.default_rng(0).permutation(units)[:_MOST_PATHS]
    look: dict[str, Any] = {"linewidth": 0.8, "alpha": float(np.clip(12 / len(shown), 0.15, 0.6))}
    for unit, own in numbers[numbers["unit"].isin(shown)].groupby("unit"):
        if is_stray[unit]:
            ax.plot(own["x"], own["value"], color=style.OUTLIER, linewidth=0.8, alpha=0.6)
            continue
        own = own[~own["is_outlier"]]
        colour = style.COLOURS[shares[unit].argmax() % len(style.COLOURS)]
        ax.plot(own["x"], own["value"], ".-", markersize=3, color=colour, **look)
    labels = _class_labels(latent, "Class") if shares.shape[1] > 1 else ["Subjects"]
    has_means = kept["x"].nunique() <= _MOST_TIMES
    for k, (label, each) in enumerate(zip(labels, style.line_styles(len(labels)), strict=True)):
        if has_means:
            ax.plot(
                _means(kept, _masses(latent)[:, k]), linewidth=3, label=f"{label}: mean", **each
            )
        else:
            ax.plot([], color=each["color"], label=label)
    is_outlier = numbers["is_outlier"].to_numpy()
    y = _framed(ax, numbers["value"].to_numpy(), is_outlier)
    style.crosses(ax, numbers["x"].to_numpy()[is_outlier], y[is_outlier])
    if len(shown) < len(units):
        note(ax, f"Paths of {len(shown):,} of {len(units):,} subjects", 0, is_outlier=False)
    if x.dtype.kind == "i":
        style.whole_ticks(ax.xaxis)
    ax.set(xlabel=xlabel, ylabel=numbers["name"].iloc[0])


def _times(numbers: pd.DataFrame, result: Result, model: Any) -> tuple[str, Array]:
    """The covariate that best tells a subject's rows apart; or else their order."""
    whole, unit = read_group(result, "observed_data")[numbers["name"].iloc[0]], numbers["unit"]
    saved: Any = read_group(result, "constant_data") if "constant_data" in result else {}
    if is_bambi(model):
        saved = {name: e for name, e in formula_covariates(model).items() if e.dtype.kind in "iuf"}
    best, most = ("Observation of the subject", unit.groupby(unit).cumcount().to_numpy()), 1.0
    if whole.ndim == 2 and (unit == numbers["position"]).all():
        best = best[0], numbers["column"].to_numpy()
    for name, each in saved.items():
        if each.shape != whole.shape[-1:] or np.array_equal(each, whole):
            continue
        x = each.values[numbers["position" if whole.ndim == 1 else "column"]]
        if (distinct := pd.Series(x).groupby(unit.to_numpy()).nunique().mean()) > most:
            best, most = (str(name), x), distinct
    return best


def _draw_profiles(
    ax: Axes, numbers: pd.DataFrame, observed: xr.Dataset, masses: Array, labels: list[str]
) -> None:
    """Each class's mean of each item. Items in different units are standardised."""
    items = numbers.groupby([pd.factorize(numbers["name"])[0], "column"])
    numbers, first = numbers.assign(x=items.ngroup()), items[["name", "column"]].first()
    kept = numbers[~numbers["is_outlier"]]
    by_item = kept.groupby("x")["value"]
    is_binary = kept["value"].isin([0, 1]).all()
    ylabel = "Share of ones in the class" if is_binary else "Mean in the class"
    spreads = by_item.std()
    if not is_binary and (numbers["name"].nunique() > 1 or spreads.max() > 5 * spreads.min()):
        centred = numbers["value"] - numbers["x"].map(by_item.mean())
        numbers["value"] = (centred / numbers["x"].map(spreads.replace(0, 1))).fillna(0)
        kept, ylabel = numbers[~numbers["is_outlier"]], f"{ylabel}, in sds from the item's mean"
    for k, (label, look) in enumerate(zip(labels, style.line_styles(len(labels)), strict=True)):
        ax.plot(_means(kept, masses[:, k]), marker="o", label=label, **look)
    ignored = numbers[numbers["is_outlier"]]
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(ignored))
    means = np.concatenate([np.asarray(each.get_ydata()) for each in ax.lines[-len(labels) :]])
    reach = 0.0 if is_binary else 0.3 * (np.nanmax(means) - np.nanmin(means))
    window = (
        Window(0, 1) if is_binary else Window(np.nanmin(means) - reach, np.nanmax(means) + reach)
    )
    y = _framed(ax, ignored["value"].to_numpy(), ignored["is_outlier"].to_numpy(), window)
    style.crosses(ax, ignored["x"].to_numpy() + jitter, y)
    ticks = [_item_name(observed[name], column) for name, column in first.to_numpy()]
    every = -(-len(ticks) // _MOST_TICKS)
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, ticks)) > 45 else {}
    ax.set_xticks(range(0, len(ticks), every), ticks[::every], **slant)
    ax.set_ylabel(ylabel)


def _item_name(whole: xr.DataArray, column: int) -> str:
    if whole.ndim == 1:
        return str(whole.name)
    label = str(whole[whole.dims[1]].values[column] if whole.ndim == 2 else column)
    return f"{whole.name}[{label}]" if label.isdigit() else label


def _means(kept: pd.DataFrame, by_unit: Array) -> pd.Series:
    """The mean value at each `x`, with the units counted as given."""
    mass = kept["weight"] * by_unit[kept["unit"]]
    return (mass * kept["value"]).groupby(kept["x"]).sum() / mass.groupby(kept["x"]).sum()


def _framed(ax: Axes, y: Array, is_outlier: Array, window: Window | None = None) -> Array:
    """Keep far values from flattening the others. It returns them moved to the edges."""
    window = window or Window.around(y, np.ones(len(y), dtype=int), is_outlier)
    margin = 0.05 * (window.high - window.low) or 0.5
    ax.set_ylim(window.low - margin, window.high + 4 * margin)
    if beyond := int((~window.holds(y)).sum()):
        text = f"{beyond:,} far value{'s' * (beyond > 1)} drawn at the edge"
        note(ax, text, 1, is_outlier=bool(is_outlier.any()))
    return y.clip(window.low - margin / 2, window.high + margin / 2)
