"""The result of a fit to rows on Dask, which keeps the ignored rows and no others."""

import numpy as np
import xarray as xr

from pymc_dm.inference.criterion import penalty
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.godambe import Godambe
from pymc_dm.results.container import Result, container, dataset, groups_of
from pymc_dm.solver.passes import Ignored, Passed


def for_all_rows(
    result: Result, pilot: Fitted, passed: Passed, godambe: Godambe, covariates: list[str]
) -> Result:
    """Put the passes' figures into a result that has those of the sample."""
    groups, name = groups_of(result), pilot.problem.mixture.name
    fit, n, divergence = groups["fit"], int(passed.sums.n), passed.history[-1]
    times = n / pilot.problem.n_observations
    # S is -n D and a rest, which hardly depends on the fit.
    score = -n * divergence + times * pilot.assessed.score + n * pilot.solution.run.at.value
    if "rivals" in groups:
        behind = groups["rivals"]["score"] - pilot.assessed.score
        groups["rivals"] = groups["rivals"].assign(score=score + times * behind)
    figures = {
        "mean_vector": np.where(pilot.unused, np.nan, passed.x),
        "covariance_matrix": godambe.covariance,
        "sensitivity": godambe.sensitivity,
        "variability": godambe.variability,
        "divergence": divergence,
        "gdic": -score / n + penalty(pilot.n_parameters, n),
        "score": score,
        "ignored_share": passed.ignored.counts.sum() / n,
        "n_ignored_in_class": round(times * pilot.ambiguity.n_in_class),
        "n_observations": n,
    }
    groups["fit"] = fit.assign({k: (fit[k].dims, v) for k, v in figures.items()}).assign_attrs(
        kept_rows="ignored"
    )
    groups["optimizer_result"] = groups["optimizer_result"].assign(fun=divergence)
    groups["cells"], values = _cells(passed.ignored, name, n), passed.ignored.value
    observed = {name: (("row", "dimension")[: values.ndim], values)}
    if (passed.ignored.counts != 1).any():
        observed[f"{name}_frequency"] = ("row",), passed.ignored.counts
    groups["observed_data"] = xr.Dataset(observed)
    groups.pop("tables", None)
    if "constant_data" in groups:
        groups["constant_data"] = groups["constant_data"].drop_vars(covariates, errors="ignore")
        unused = [e for e in groups["constant_data"].dims if _is_unused(groups["constant_data"], e)]
        groups["constant_data"] = groups["constant_data"].drop_dims(unused)
    return container(groups)


def _is_unused(group: xr.Dataset, dim: object) -> bool:
    return not any(dim in each.dims for each in group.data_vars.values())


def _cells(ignored: Ignored, name: str, n: int) -> xr.Dataset:
    size, k = ignored.responsibility.shape
    with np.errstate(divide="ignore"):
        by_cell = {
            "value": (("cell", "dimension")[: ignored.value.ndim], ignored.value),
            "observed": ("cell", ignored.counts / n),
            "fitted": ("cell", ignored.ratio * ignored.counts / n),
            "pearson_residual": ("cell", 1 / ignored.ratio - 1),
            "weight": ("cell", ignored.weight),
            "responsibility": (("cell", "component"), ignored.responsibility),
        }
    return dataset(by_cell, {"cell": range(size), "component": range(k)}).assign_coords(
        position=("cell", ignored.position), observed_variable=("cell", np.full(size, name))
    )
