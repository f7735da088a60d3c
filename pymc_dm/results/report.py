"""`report`: what a fit did, what it ignored, and whether to believe it."""

from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_dm.errors import listing
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.outliers import outliers
from pymc_dm.results.read import has_groups, observed_names
from pymc_dm.results.summary import summary

_MOST_ROWS = 40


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
            shown = (
                []
                if table is None
                else [table.to_string(float_format=_number, max_rows=_MOST_ROWS)]
            )
            blocks.append("\n".join([heading, "-" * len(heading), fill(text, 88), *shown]))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        blocks = [
            f"<h4>{escape(heading)}</h4><p>{escape(text)}</p>"
            + (
                ""
                if table is None
                else table.to_html(float_format=_number, max_rows=_MOST_ROWS, border=0)
            )
            for heading, text, table in self._sections
        ]
        return f"<div>{''.join(blocks)}</div>"


def report(idata: Result) -> Report:
    """Say in plain words what a fit did, what it ignored, and whether it converged.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.

    Returns
    -------
    object
        It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> text = str(dm.report(dm.fit(model=model, data=[*counts, 500, 500])))
    >>> "to 500" in text or "all at 500" in text
    True
    """
    table, estimates = summary(idata), "With standard errors and 95% intervals."
    if table["se"].isna().any():
        estimates += " NaN marks what the data do not identify."
    sections = [
        _Section("Model", _model(idata)),
        _Section("Method", _method(idata)),
        _Section("Estimates", estimates, table),
        _Section("Ignored", _ignored(idata)),
        *_rivals(idata),
        _Section("Convergence", _convergence(idata)),
    ]
    return Report(tuple(sections))


def _number(value: float) -> str:
    return f"{value:.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _model(idata: Result) -> str:
    fit, k = read_group(idata, "fit"), read_group(idata, "cells").sizes["component"]
    what = "One distribution" if k == 1 else f"A mixture of {k} components"
    groups = (
        f", in {read_group(idata, 'tables').sizes['group']:,} groups" if has_groups(idata) else ""
    )
    unused = " The model's other components are not in use." * ("components_in_use" in fit.attrs)
    return (
        f"{what} with {_counted(int(fit['n_parameters']), 'parameter')}, fitted to "
        f"{int(fit['n_observations']):,} observations of {listing(observed_names(idata))}"
        f"{groups}.{unused}"
    )


def _method(idata: Result) -> str:
    settings = read_group(idata, "fit").attrs
    name, density = settings["divergence"], settings["density"]
    if name == "kl" and density in ("empirical", "rows"):
        how = "Maximum likelihood. Every observation counts in full, so outliers pull the estimate."
    elif density == "rows":
        how = (
            f"A weighted likelihood, with the divergence {name}. A row loses weight if it is far "
            "likelier to be noise than to come from the model."
        )
    else:
        data = "frequencies" if density == "empirical" else "smoothed density"
        how = (
            f"The divergence {name} between the data's {data} and the model was minimised. A value "
            "loses weight if it was seen far more often than the model expects."
        )
    return f"{how} The priors {'are included' if settings.get('priors') else 'were not used'}."


def _ignored(idata: Result) -> str:
    fit, table = read_group(idata, "fit"), outliers(idata)
    if not len(table):
        return "Nothing: every observation has a weight of 0.2 or more."
    count, values = int(table["count"].sum()), table["value"]
    share = count / int(fit["n_observations"])
    text = f"The weight is below 0.2 for {_counted(count, 'observation')}, {share:.1%} of all"
    if values.dtype != object or not values.map(np.ndim).any():
        low, high = (f"{float(each):.6g}" for each in (values.min(), values.max()))
        text += f": all at {low}" if low == high else f": from {low} to {high}"
    if members := int(fit.get("n_ignored_in_class", 0)):
        text += f". About {members:,} of them look like one more component, so try more components"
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
    return [_Section("Rivals", text, pd.concat([table, totals_table]))]


def _convergence(idata: Result) -> str:
    run = read_group(idata, "optimizer_result")
    verdict = "" if run["success"] else "The fit did not converge. "
    starts = _counted(run.sizes["start"], "start")
    return f"{verdict}{run['message'].item()} The search had {starts}."
