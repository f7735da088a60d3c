"""The method's theorems, as numbers for one fit."""

import math

import pandas as pd

from pymc_dm.arguments import finite_number, whole_number
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import has_units

# A start that is ten of one observation's standard errors away then ends within a tenth of the
# estimate's, with a margin of n**d.
_D = 0.1
_C0 = math.log(100)


def diagnostics(
    idata: Result, *, radius: float = 1.0, added_parameters: int | None = None
) -> pd.Series:
    """Return how fast the plain iterations converge, and how much contamination the fit bears.

    All are local: they are evaluated at the estimate, on the unconstrained scale, in the directions
    that the data identify.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    radius : float
        The distance ``r`` from the estimate that counts as a breakdown.
    added_parameters : int, optional
        How many parameters one more component would add, ``dp``. By default ``(p + 1) // K``.

    Returns
    -------
    pandas.Series
        ``contraction_factor``
            kappa: what one ``"joint"`` iteration multiplies the error by.
        ``iterations``
            How many of them suffice: ``ceil(((1/2 + d) log n + c0) / abs(log kappa))``.
        ``breakdown_bound``
            ``least_eigenvalue * radius / (mean_score_norm * largest_adjustment)``: a smaller share
            of outliers cannot move the estimate by `radius`. It is 0 if A is not bounded.
        ``outliers_for_component``
            Fewer outliers than ``ceil(dp b / largest_adjustment)`` cannot earn a component under
            GDIC. It is 1 if A is not bounded.

        The constants that these use follow them.

    Examples
    --------
    >>> found = dm.diagnostics(dm.fit(model=model))
    >>> print(found[["contraction_factor", "iterations"]].round(2).to_dict())
    {'contraction_factor': 0.14, 'iterations': 5.0}
    """
    if finite_number("radius", radius) <= 0:
        raise ValueError(f"radius must be positive; got {radius}.")
    if has_units(idata):
        raise UnsupportedModelError(
            "These theorems are for independent, complete rows, and have no meaning where rows "
            "share a latent value or have missing entries. Use dm.report and dm.outliers."
        )
    fit, k = read_group(idata, "fit"), read_group(idata, "cells").sizes["component"]
    if added_parameters is None:
        added_parameters = max((int(fit["n_parameters"]) + 1) // k, 1)
    added_parameters = whole_number("added_parameters", added_parameters, 1)
    log_n, kappa = math.log(int(fit["n_observations"])), float(fit["contraction_factor"])
    constants = {
        name: float(fit[name])
        for name in ("least_eigenvalue", "mean_score_norm", "largest_adjustment")
    }
    least, norm, largest = constants.values()
    return pd.Series(
        {
            "contraction_factor": kappa,
            "iterations": _iterations(kappa, log_n),
            "breakdown_bound": least * radius / (norm * largest) if norm > 0 else math.nan,
            "outliers_for_component": max(math.ceil(added_parameters * log_n / 2 / largest), 1),
            **constants,
            "radius": radius,
            "added_parameters": added_parameters,
            "d": _D,
            "c0": _C0,
        },
        dtype=float,
    )


def _iterations(kappa: float, log_n: float) -> float:
    if not kappa < 1:
        return math.inf if kappa >= 1 else math.nan
    return math.ceil(((0.5 + _D) * log_n + _C0) / -math.log(max(kappa, 1e-300)))
