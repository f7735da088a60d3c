"""Turns the user's new rows into covariates that mean what those of the fit meant."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model
from pytensor.graph.traversal import ancestors

from pymc_dm.analysis.predictive import Predictive
from pymc_dm.arrays import Array
from pymc_dm.data.given import as_data, check_indexes
from pymc_dm.errors import InvalidDataError, listing
from pymc_dm.model.bambi import new_design
from pymc_dm.model.observations import current_value, data_source, settable_data
from pymc_dm.results.read import saved_index


def fitted_covariates(fitted: Predictive) -> tuple[Array, pd.Index]:
    """The matrix of the rows that were fitted, and their labels."""
    if fitted.restored is None:
        raise ValueError("A fit to rows on Dask does not keep them. Pass the rows as `data`.")
    sample = fitted.restored.data.samples[fitted.variable]
    n = len(sample.values)
    rows = np.zeros((n, 0)) if sample.covariates is None else sample.covariates
    return rows, saved_index(fitted.result, fitted.variable)


def formula_covariates(bambi_model: Any) -> dict[str, pd.Series]:
    """The columns of its frame that a Bambi model's formula names, the outcome apart."""
    formula, frame = bambi_model.formula, bambi_model.data
    response, _, terms = formula.main.partition("~")
    # A response such as p(y, n) names covariates after the outcome.
    has_more = response.strip().startswith(("p(", "prop", "truncated(", "constrained("))
    more = response.partition(",")[2] if has_more else ""
    text = " ".join([more, terms, *formula.additionals])
    return {e: frame[e] for e in frame if re.search(rf"(?<!\w){re.escape(str(e))}(?!\w)", text)}


def named_covariates(fitted: Predictive) -> dict[str, Any]:
    """What new rows must give, by name, with its values in the fit."""
    if fitted.formula is not None:
        return formula_covariates(fitted.formula)
    if (covariates := fitted.mixture.covariates) is None:
        return {}
    with fitted.in_use():
        return {name: current_value(covariates.data[name]) for name in covariates.data_by_row()}


def new_covariates(fitted: Predictive, data: Any) -> tuple[Array, pd.Index]:
    """The matrix of new rows, and their labels."""
    needed, covariates = named_covariates(fitted), fitted.mixture.covariates
    given = by_name(fitted.compiled.model, data, needed)
    if isinstance(data, Mapping):
        _check_keys(fitted, data, needed)
    if covariates is None:
        columns = [data] if isinstance(data, pd.DataFrame) else data.values()
        rows = np.zeros((max((len(e) for e in columns if np.ndim(e)), default=1), 0))
    elif fitted.formula is not None:
        with fitted.in_use():
            rows = new_design(fitted.formula, pd.DataFrame(given), covariates.matrix({}))
    else:
        given = {name: as_data(each, covariates.data[name]) for name, each in given.items()}
        with fitted.in_use():
            rows = covariates.of_new_rows(given)
    if not len(rows):
        raise InvalidDataError("data is empty. Pass at least one row.")
    return rows, index_of(data, len(rows))


def by_name(model: Model, data: Any, needed: Mapping[str, Any]) -> dict[str, Any]:
    """What `data` gives for each covariate."""
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InvalidDataError(
            f"data must be a pandas DataFrame or a dict, with the covariates by name"
            f"{_in_brackets(needed)}; got {type(data).__name__}."
        )
    given = {name: _column(model, data, name, needed) for name in needed}
    check_indexes(given)
    # One number serves every row, as it does in a DataFrame.
    n = max((len(each) for each in given.values() if np.ndim(each)), default=1)
    return {name: each if np.ndim(each) else [each] * n for name, each in given.items()}


def index_of(data: Any, n: int) -> pd.Index:
    """The labels of its n rows, or else their positions."""
    labelled = data.values() if isinstance(data, Mapping) else [data]
    indexes = [e.index for e in labelled if isinstance(e, pd.Series | pd.DataFrame)]
    return next((e for e in indexes if len(e) == n), pd.RangeIndex(n))


def _column(model: Model, data: Any, name: str, needed: Mapping[str, Any]) -> Any:
    """One covariate. A design matrix whose coords name its columns is taken from those."""
    if name in data:
        return data[name]
    dims = model.named_vars_to_dims.get(name, ())
    columns = model.coords.get(dims[1]) if len(dims) == 2 else None
    if columns is None or not all(each in data for each in columns):
        raise InvalidDataError(
            f"data has no {name!r}. New rows need each covariate{_in_brackets(needed)}."
        )
    return pd.DataFrame({each: data[each] for each in columns})


def _check_keys(fitted: Predictive, data: Mapping[str, Any], needed: Mapping[str, Any]) -> None:
    """A value that would be passed over in silence is refused."""
    model = fitted.compiled.model
    outcome = data_source(model, observed := model.named_vars[fitted.mixture.observed.name])
    for name in set(settable_data(model)) & set(data) - {*needed, outcome.name}:
        if model[name] in ancestors([observed]):
            raise InvalidDataError(
                f"The pm.Data {name!r} has no entry for each row, so it keeps the value that the "
                "fit had. Leave it out."
            )


def _in_brackets(names: Mapping[str, Any]) -> str:
    return f" ({listing(map(repr, names))})" if names else ""
