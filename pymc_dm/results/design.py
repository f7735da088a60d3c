"""Writes and reads a fit's sampling weights and clusters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.sample import Sample
from pymc_dm.results.container import Result, dataset, read_group


def design_group(samples: Sequence[Sample]) -> xr.Dataset:
    """Each row's weight and cluster, with the observed variables end to end."""
    names = [name for name in ("weights", "clusters") if getattr(samples[0], name) is not None]
    return dataset(
        {
            name: ("row", np.concatenate([getattr(each, name) for each in samples]))
            for name in names
        },
        {},
    )


def with_saved_design(result: Result, samples: Sequence[Sample]) -> list[Sample]:
    """The result's samples, with any weights and clusters that they were fitted with."""
    ends = np.cumsum([len(each.values) for each in samples])[:-1]
    for name, saved in read_group(result, "design").items() if "design" in result else ():
        pairs = zip(samples, np.split(saved.values, ends), strict=True)
        samples = [replace(each, **{str(name): own}) for each, own in pairs]
    return list(samples)


def degrees_of_freedom(result: Result) -> float:
    """Those of Student's t for intervals and tests: infinite, unless the fit had clusters."""
    return float(read_group(result, "fit").attrs.get("degrees_of_freedom", np.inf))


def freedom_of(result: Result, labels: Sequence[str]) -> Array:
    """The same for each of these quantities, some of which may rest on fewer of the clusters."""
    fit = read_group(result, "fit")
    if "degrees_of_freedom" not in fit:
        return np.full(len(labels), degrees_of_freedom(result))
    known = dict(
        zip(fit["quantity"].values.tolist(), fit["degrees_of_freedom"].values, strict=True)
    )
    return np.array([known[each] for each in labels])
