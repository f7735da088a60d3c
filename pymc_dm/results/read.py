"""Takes the data and each group's table back out of a result."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.sample import Sample
from pymc_dm.errors import listing
from pymc_dm.results.container import Result, read_group


class View(NamedTuple):
    """One table of a result."""

    place: int
    # None if the model has no groups.
    label: str | None
    # The `fit`, `cells` and `observed_data` that a result of this table alone would have.
    result: Result
    # Where its observations are among all, with the observed variables end to end.
    rows: Array | slice


def has_units(result: Result) -> bool:
    """Whether it is a fit of subjects, of a chain, or of vectors with missing entries."""
    return "units" in read_group(result, "fit").attrs


def has_groups(result: Result) -> bool:
    return "group" in read_group(result, "cells").coords


def has_covariates(result: Result) -> bool:
    """Whether the rows of some observed variable have covariates or group labels."""
    if has_groups(result):
        return bool(read_group(result, "tables")["covariates"].notnull().any())
    return "covariates" in read_group(result, "cells") or not has_all_rows(result)


def is_by_rows(result: Result) -> bool:
    return bool(read_group(result, "fit").attrs["density"] == "rows")


def has_all_rows(result: Result) -> bool:
    return "kept_rows" not in read_group(result, "fit").attrs


def check_has_all_rows(result: Result) -> None:
    if not has_all_rows(result):
        raise ValueError(
            "This needs all of the data, and a fit to rows on Dask keeps only those that it "
            "ignored. Fit a sample in memory with initvals=dm.initvals(idata), and use that result."
        )


def saved_rows(result: Result) -> dict[str, tuple[Sample, xr.Dataset]]:
    """For a fit by rows, each observed variable's data with their covariates, and its cells."""
    check_has_all_rows(result)
    observed, cells = read_group(result, "observed_data"), read_group(result, "cells")
    names, found = cells["observed_variable"].values.astype(str), {}
    for name in map(str, pd.unique(names)):
        own = cells if names[0] == names[-1] else cells.isel(cell=names == name)
        values = observed[name].values.reshape(own.sizes["cell"], -1)
        is_vector = values.shape[1] > 1 or ("dimension" in own.dims and own.sizes["dimension"] == 1)
        counts = None if f"{name}_frequency" in names else observed.get(f"{name}_frequency")
        covariates = own["covariates"].values if "covariates" in own else np.zeros((1, 0))
        covariates = covariates[:, ~np.isnan(covariates[0])]
        sample = Sample(
            values if is_vector else values[:, 0],
            None if counts is None else counts.values,
            covariates if covariates.size else None,
            own["position"].values,
        )
        found[name] = sample, own
    return found


def observed_names(result: Result) -> list[str]:
    if has_all_rows(result):
        return list(saved_samples(result))
    return [min(map(str, read_group(result, "observed_data").data_vars), key=len)]


def is_by_groups(result: Result) -> bool:
    """Whether each group was fitted as a table of its own."""
    return has_groups(result) and not is_by_rows(result)


def saved_samples(result: Result) -> dict[str, Sample]:
    """The data that were fitted, by observed variable."""
    if is_by_rows(result):
        return {name: sample for name, (sample, _) in saved_rows(result).items()}
    observed = read_group(result, "observed_data")
    if not has_groups(result):
        return {min(map(str, observed.data_vars), key=len): read_sample(result)}
    tables, samples = read_group(result, "tables"), {}
    dimensions = dict(
        zip(
            *(tables[each].values.tolist() for each in ("observed_variable", "n_dimensions")),
            strict=True,
        )
    )
    for name, dimension in dimensions.items():
        counts = None if f"{name}_frequency" in dimensions else observed.get(f"{name}_frequency")
        values = observed[name].values.reshape((-1, dimension) if dimension else -1)
        samples[name] = Sample(values, None if counts is None else counts.values)
    return samples


def saved_members(result: Result) -> list[Array]:
    """For each observed variable, each row's place among the groups."""
    ends = np.cumsum([len(each.values) for each in saved_samples(result).values()])
    return np.split(read_group(result, "tables")["membership"].values, ends[:-1])


def saved_names(result: Result) -> dict[str, Array]:
    """Each observation's `row` in the user's data, and its `label`, as far as they were saved."""
    group = read_group(result, "tables" if is_by_groups(result) else "cells")
    saved = {"row": "position", "label": "label"}
    return {name: group[each].values for name, each in saved.items() if each in group.coords}


def rows_of(result: Result, variable: int) -> slice:
    """Where one observed variable's rows are, among all of them end to end."""
    ends = np.cumsum([0, *(len(each.values) for each in saved_samples(result).values())])
    return slice(*ends[variable : variable + 2])


def saved_index(result: Result, variable: int) -> pd.Index:
    """The labels of those rows, or else their positions."""
    names, rows = saved_names(result), rows_of(result, variable)
    known = names.get("label", names.get("row"))
    return pd.RangeIndex(rows.stop - rows.start) if known is None else pd.Index(known[rows])


def entry_names(result: Result, name: str) -> list[str]:
    """The labels of a vector's entries."""
    observed = read_group(result, "observed_data")[name]
    return list(map(str, observed[observed.dims[-1]].values))


def views(result: Result) -> list[View]:
    """Each of a result's tables."""
    count = read_group(result, "tables").sizes["group"] if has_groups(result) else 1
    return [_view(result, index) for index in range(count)]


def chosen_view(result: Result, group: object) -> View:
    """The table that a `group` argument asks for."""
    return _view(result, group_index(result, group))


def group_index(result: Result, group: object) -> int:
    """The place of the group with this label, or with this index of the only observed variable."""
    if not has_groups(result):
        if group is not None:
            raise ValueError(f"This result has no groups, so group cannot be {group!r}.")
        return 0
    tables = read_group(result, "tables")
    labels, names = tables["group"].values.tolist(), set(tables["observed_variable"].values)
    if group is None and len(labels) == 1:
        return 0
    label = group if isinstance(group, str) or len(names) > 1 else f"{names.pop()}[{group}]"
    if label not in labels:
        raise ValueError(
            f"This result has a table for each group, so group must be one of "
            f"{listing(map(repr, labels))}; got {group!r}."
        )
    return int(labels.index(label))


def _view(result: Result, index: int) -> View:
    if not has_groups(result):
        return View(0, None, result, slice(None))
    tables, samples = read_group(result, "tables"), saved_samples(result)
    own = tables.isel(group=index)
    label, name, density = (str(own[e].item()) for e in ("group", "observed_variable", "density"))
    rows = np.flatnonzero(tables["membership"].values == index)
    is_member = saved_members(result)[list(samples).index(name)] == index
    values, counts = samples[name].values[is_member], samples[name].frequencies

    cells = read_group(result, "cells")
    cells = cells.isel(
        cell=cells["group"].values == label, component=slice(int(own["n_components"]))
    )
    cells = cells.isel(
        dimension=slice(values.shape[1]) if values.ndim > 1 else 0, row=rows, missing_dims="ignore"
    )
    if "row" in cells.dims and cells["row_weight"].isnull().all():
        cells = cells.drop_dims("row")
    if values.dtype.kind == "i" and not density.startswith("KDE"):
        # They were stored beside another variable's real numbers.
        cells["value"] = cells["value"].astype(np.int64)

    whole = read_group(result, "observed_data")[name]
    columns = {whole.dims[1]: whole[whole.dims[1]].values} if values.ndim > 1 else {}
    observed = xr.Dataset({label: (("row", *columns), values)}, columns)
    if counts is not None:
        observed[f"{label}_frequency"] = "row", counts[is_member]
    fit = read_group(result, "fit").assign_attrs(density=density, bandwidth=float(own["bandwidth"]))
    return View(
        index,
        label,
        {"fit": fit, "cells": cells.drop_vars("group"), "observed_data": observed},
        rows,
    )


def read_sample(result: Result) -> Sample:
    """The data that were fitted."""
    observed = read_group(result, "observed_data")
    name = min(map(str, observed.data_vars), key=len)
    values, frequencies = observed[name].values, observed.get(f"{name}_frequency")
    return Sample(
        values.reshape(-1, *read_group(result, "cells")["value"].shape[1:]),
        None if frequencies is None else frequencies.values,
    )
