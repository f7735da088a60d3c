"""The text of a report: what a fit did, what it ignored, and whether to believe it."""

from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.errors import listing
from pymc_dm.model.naming import element_labels
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.outliers import outliers
from pymc_dm.results.read import has_all_rows, has_covariates, has_groups, has_units, observed_names
from pymc_dm.results.read_units import described, outcome_names, whole_units
from pymc_dm.results.summary import summary

_MOST_ROWS = 20
_SAMPLED = "Draws from the posterior, with the priors and this measure of fit. "


class _Section(NamedTuple):
    heading: str
    text: str
    table: pd.DataFrame | None = None


@dataclass(frozen=True, repr=False)
class Report:
    """Prints as text, and shows as HTML in a notebook."""

    _sections: tuple[_Section, ...]

    def __repr__(self) -> str:
        blocks = []
        for heading, text, table in self._sections:
            shown = [] if table is None else [_as_text(table).to_string()]
            blocks.append("\n".join([fill(f"{heading}: {text}", 88), *shown]))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        blocks = [
            f"<p><strong>{escape(heading)}:</strong> {escape(text)}</p>"
            + ("" if table is None else _as_text(table).to_html(border=0))
            for heading, text, table in self._sections
        ]
        return f"<div>{''.join(blocks)}</div>"


def report_of(idata: Result, likelihood: pd.Series | str = "") -> Report:
    """`likelihood` has the estimates of maximum likelihood, or a sentence in their place."""
    is_sampled = "estimate" not in idata
    sections = [
        _Section("Model", _model(idata)),
        _Section("Method", _method(idata) if not is_sampled else _SAMPLED + _weighting(idata)),
        _posterior(idata) if is_sampled else _estimates(idata, likelihood),
        _Section("Ignored", _ignored(idata)),
        *_rivals(idata),
        _Section("Convergence", _chains(idata) if is_sampled else _convergence(idata)),
    ]
    return Report(tuple(sections))


def _estimates(idata: Result, likelihood: pd.Series | str) -> _Section:
    table, text = summary(idata), "With standard errors and 95% intervals."
    table = table[_is_shown(idata, read_group(idata, "estimate"))]
    if table["se"].isna().any():
        text += " NaN marks what the data do not identify."
    if _effects(idata):
        text += " dm.summary has each subject's effects."
    if isinstance(likelihood, str):
        return _shortened("Estimates", f"{text} {likelihood}".strip(), table, "dm.summary")
    text += " The last column is the estimate if every observation counts in full."
    table = table.assign(likelihood=table.index.map(likelihood.to_dict()))
    return _shortened("Estimates", text, table, "dm.summary")


def _posterior(trace: Result) -> _Section:
    draws, frames = read_group(trace, "posterior"), []
    for name, each in draws.items():
        flat = each.stack(sample=("chain", "draw")).values.reshape(
            -1, each.shape[0] * each.shape[1]
        )
        lower, upper = np.quantile(flat, [0.025, 0.975], axis=1)
        columns = {
            "mean": flat.mean(axis=1),
            "sd": flat.std(axis=1),
            "lower": lower,
            "upper": upper,
        }
        labels = element_labels(str(name), [each[dim].values for dim in each.dims[2:]])
        frames.append(pd.DataFrame(columns, labels))
    table = pd.concat(frames)[_is_shown(trace, draws.mean(("chain", "draw")))]
    return _shortened("Posterior", "With central 95% intervals.", table, "az.summary")


def _is_shown(idata: Result, estimates: xr.Dataset) -> Array:
    """A mask of the entries: none that goes with a row, and each correlation once."""
    n_rows = min(len(e) for e in read_group(idata, "observed_data").values())
    n_rows = min(n_rows, 1000) if has_all_rows(idata) else 0
    # No free variable is this long.
    too_long = max(n_rows, read_group(idata, "fit").sizes["rows"] + 2)
    masks, effects = [], _effects(idata)
    for name, each in estimates.items():
        values = each.values
        # The packed factor of pm.LKJCholeskyCov says nothing that these two do not.
        is_packed = f"{name}_corr" in estimates and f"{name}_stds" in estimates
        mask = np.full(values.shape, max(values.shape, default=0) < too_long and not is_packed)
        mask &= name not in effects
        is_square = values.ndim > 1 and values.shape[-1] == values.shape[-2] > 1
        if is_square and np.allclose(values, values.swapaxes(-1, -2), rtol=1e-12, atol=0):
            mask = np.triu(mask, int(np.allclose(values.diagonal(0, -1, -2), 1, rtol=1e-12)))
        masks.append(mask.ravel())
    return np.concatenate(masks)


def _effects(idata: Result) -> list[str]:
    """The variables that have an entry for each subject."""
    has_latent = has_units(idata) and "latent" in idata
    return read_group(idata, "latent").attrs.get("effects", "").splitlines() if has_latent else []


def _shortened(heading: str, text: str, table: pd.DataFrame, source: str) -> _Section:
    if len(table) > _MOST_ROWS:
        text += f" These are the first {_MOST_ROWS} of {len(table):,}; {source} has all."
    return _Section(heading, text, table.head(_MOST_ROWS))


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Four digits, or as many more as it takes to show a tenth of the line's error."""
    errors = table.get("se", table.get("sd", pd.Series(np.nan, table.index)))

    def text(value: float, error: float) -> str:
        is_precise = np.isfinite(value) and 0 < error < abs(value)
        digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2 if is_precise else 0
        return "NaN" if np.isnan(value) else f"{value:.{int(np.clip(digits, 4, 12))}g}"

    return table.apply(lambda column: list(map(text, column, errors)))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _model(idata: Result) -> str:
    fit, k = read_group(idata, "fit"), read_group(idata, "cells").sizes["component"]
    what = "One distribution" if k == 1 else f"A mixture of {k} components"
    groups, names = "", outcome_names(idata) if has_units(idata) else observed_names(idata)
    if has_units(idata):
        what = f"{described(idata)},"
    elif has_covariates(idata):
        what = "A regression" if k == 1 else f"A mixture of {k} regressions"
    elif has_groups(idata):
        groups = f", in {read_group(idata, 'tables').sizes['group']:,} groups"
    unused = " The model's other components are not in use." * ("components_in_use" in fit.attrs)
    return (
        f"{what} with {_counted(int(fit['n_parameters']), 'parameter')}, fitted to "
        f"{_n_observations(idata):,} observations of {listing(names)}"
        f"{groups}.{unused}"
    )


def _n_observations(idata: Result) -> int:
    if not has_units(idata):
        return int(read_group(idata, "fit")["n_observations"])
    latent = read_group(idata, "latent")
    return int((latent["frequency"] * latent["n_observations"]).sum())


def _method(idata: Result) -> str:
    has_priors = read_group(idata, "fit").attrs.get("priors")
    text = f"{_weighting(idata)} The priors {'are included' if has_priors else 'were not used'}."
    design: Any = read_group(idata, "design") if "design" in idata else {}
    if has_units(idata):
        design = {"weights": 1} if "n_effective" in read_group(idata, "fit") else {}
        if "cluster" in (latent := read_group(idata, "latent")):
            design["clusters"] = latent["cluster"]
    if "weights" in design:
        text += " The rows have sampling weights."
    if "clusters" in design:
        text += f" Standard errors allow for {len(np.unique(design['clusters'])):,} clusters."
    return text


def _weighting(idata: Result) -> str:
    settings = read_group(idata, "fit").attrs
    name, density = settings["divergence"], settings["density"]
    if name == "kl" and density in ("empirical", "rows"):
        return "The likelihood. Every observation counts in full, so outliers pull the estimate."
    if density == "rows":
        what = "A row"
        if has_units(idata):
            what = f"A value or a whole {'stretch' if settings['units'] == 'chain' else 'subject'}"
        return (
            f"A weighted likelihood, with the divergence {name}. {what} loses weight if it is far "
            "likelier to be noise than to come from the model."
        )
    data = "frequencies" if density == "empirical" else "smoothed density"
    return (
        f"The divergence {name} between the data's {data} and the model. A value loses weight if "
        "it was seen far more often than the model expects."
    )


def _ignored(idata: Result) -> str:
    fit, table = read_group(idata, "fit"), outliers(idata)
    if not len(table):
        return "Nothing: every observation has a weight of 0.2 or more."
    count, values = int(table["count"].sum()), table["value"]
    share = count / max(_n_observations(idata), count)
    text = f"The weight is below 0.2 for {_counted(count, 'observation')}, {share:.1%} of all"
    if values.dtype != object or not values.map(np.ndim).any():
        low, high = (f"{float(each):.6g}" for each in (values.min(), values.max()))
        text += f": {'all ' * (count > 1)}at {low}" if low == high else f": from {low} to {high}"
    if "kind" in table:
        text = ". ".join([text, *whole_units(table, idata)])
    elif "row" in table:
        column = "label" if "label" in table else "row"
        names = table.get(f"{column}s", table[column]).explode().tolist()
        text += f". {'Labels' if 'label' in table else 'Rows'}: {listing(names, 8)}"
    if members := int(fit.get("n_ignored_in_class", 0)):
        which = "whole units" if "kind" in table else "of them"
        text += f". About {members:,} {which} look like one more component, so try more components"
    return f"{text}. dm.outliers lists them."


def _rivals(idata: Result) -> list[_Section]:
    try:
        rivals = read_group(idata, "rivals")
    except ValueError:
        return []
    fit, own = read_group(idata, "fit"), ("score", "ignored_share")
    table = summary(idata)[["estimate"]].rename(columns={"estimate": "this fit"})
    names = [
        f"{e}_estimate" if e in own else e
        for e in map(str, read_group(idata, "estimate").data_vars)
    ]
    totals = {"this fit": [float(fit[each]) for each in own]}
    for index in range(rivals.sizes["rival"]):
        table[f"rival {index}"] = np.concatenate(
            [rivals[name].values[index].ravel() for name in names]
        )
        totals[f"rival {index}"] = [float(rivals[each][index]) for each in own]
    text = (
        "Another fit ignores other rows, and the data alone cannot say which are the outliers. To "
        "take it, fit with initvals=dm.initvals(idata, rival=0) and starts=1."
    )
    totals_table = pd.DataFrame(totals, index=["(score)", "(share ignored)"])
    table = table[_is_shown(idata, read_group(idata, "estimate"))].head(_MOST_ROWS // 2)
    return [_Section("Rivals", text, pd.concat([table, totals_table]))]


def _chains(trace: Result) -> str:
    draws, stats = read_group(trace, "posterior"), read_group(trace, "sample_stats")
    divergent = int(stats["diverging"].sum())
    return (
        f"{_counted(draws.sizes['chain'], 'chain')} of {draws.sizes['draw']:,} draws, with "
        f"{_counted(divergent, 'divergent transition')}. az.summary gives r-hat."
    )


def _convergence(idata: Result) -> str:
    run = read_group(idata, "optimizer_result")
    verdict = "" if run["success"] else "The fit did not converge. "
    starts = _counted(run.sizes["start"], "start")
    return f"{verdict}{run['message'].item()} The search had {starts}."
