"""What a plot takes from a result: the data with their outliers, and the fitted density."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_dm.analysis.restore import Restored
from pymc_dm.arrays import Array
from pymc_dm.data.table import tabulate
from pymc_dm.density.lookup import positions
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.outliers import outliers
from pymc_dm.results.read import read_sample


class Observed(NamedTuple):
    """The distinct values that were fitted."""

    name: str
    values: Array
    counts: Array
    is_outlier: Array

    @classmethod
    def of(cls, idata: Result) -> "Observed":
        table = tabulate(read_sample(idata))
        low = np.array(outliers(idata)["value"].tolist(), dtype=table.values.dtype)
        is_outlier = positions(low.reshape(-1, *table.values.shape[1:]), table.values) >= 0
        name = min(map(str, read_group(idata, "observed_data").data_vars), key=len)
        return cls(name, table.values, table.counts, is_outlier)


def joint_density(restored: Restored, values: Array) -> Array:
    """(value, component): each component's weight times its density, with no smoothing."""
    with restored.compiled.in_use():
        objective = restored.at_values(values)
        return np.asarray(np.exp(objective.model_at(restored.at.x).log_joint))


def weights_of(cells: xr.Dataset, restored: Restored | None) -> Array:
    """The components' weights; where rows have their own, or with no model, the fitted shares."""
    if restored is not None and not restored.mixture.group_inputs:
        with restored.compiled.in_use():
            return np.asarray(restored.mixture.weights(restored.at.x)[0])
    mass = cells["observed"].values * cells["weight"].values
    shares = mass @ np.nan_to_num(cells["responsibility"].values)
    return np.asarray(shares / (shares.sum() or 1))
