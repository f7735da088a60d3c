"""Builds an xarray Dataset in a third of the time that inferring its indexes would take."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from pymc_dm.arrays import Array


def dataset(
    variables: Mapping[str, Any],
    axes: Mapping[str, Array | range],
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """From variables as `xr.Dataset` takes them, and each dim's labels. A range takes no memory."""
    indexes = {
        dim: PandasIndex(pd.RangeIndex.from_range(labels), dim, fastpath=True)
        if isinstance(labels, range)
        else PandasIndex(labels, dim, coord_dtype=labels.dtype)
        for dim, labels in axes.items()
    }
    coords = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
    return xr.Dataset(variables, xr.Coordinates(coords, indexes), attrs)
