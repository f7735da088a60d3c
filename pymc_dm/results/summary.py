"""The table of estimates, standard errors and intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri, stdtrit

from pymc_dm.arguments import finite_number
from pymc_dm.arrays import Array
from pymc_dm.errors import listing
from pymc_dm.model.naming import element_labels
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.design import freedom_of


def summary(
    idata: Result, var_names: str | Sequence[str] | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Tabulate a fit's estimates, Godambe standard errors and confidence intervals.

    An interval is symmetric on the log scale for a quantity with one bound, and on the logit
    scale for one with two, so it never leaves the quantity's support.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    var_names : str or list of str, optional
        The variables to show; by default all. As in ArviZ, ``"~name"`` leaves one out.
    level : float
        The confidence level, between 0 and 1.

    Returns
    -------
    pandas.DataFrame
        Columns ``estimate``, ``se``, ``lower`` and ``upper``, indexed as ``az.summary`` is.

    Examples
    --------
    >>> list(dm.summary(dm.fit(model=model), var_names="lam").index)
    ['lam[0]', 'lam[1]']
    """
    check_level(level)
    estimates, errors, fit = (read_group(idata, g) for g in ("estimate", "standard_error", "fit"))
    names = selected_names([str(name) for name in estimates.data_vars], var_names)
    labels = [
        label
        for name in names
        for label in element_labels(name, [estimates[dim].values for dim in estimates[name].dims])
    ]
    estimate, error = (
        np.concatenate([[], *(group[name].values.ravel() for name in names)])
        for group in (estimates, errors)
    )
    position = {label: index for index, label in enumerate(fit["quantity"].values.tolist())}
    rows = [position[label] for label in labels]
    bounds = fit["lower_bound"].values[rows], fit["upper_bound"].values[rows]
    freedom, upper = freedom_of(idata, labels), (1 + level) / 2
    # The limit of Student's quantile differs in its last digit, and saved results must not change.
    half_width = np.where(np.isinf(freedom), ndtri(upper), stdtrit(freedom, upper)) * error
    return pd.DataFrame(
        {
            "estimate": estimate,
            "se": error,
            "lower": shifted(estimate, -half_width, *bounds),
            "upper": shifted(estimate, half_width, *bounds),
        },
        index=labels,
    )


def check_level(level: float) -> None:
    if not 0 < finite_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")


def selected_names(available: list[str], var_names: str | Sequence[str] | None) -> list[str]:
    if var_names is None:
        return available
    asked = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    for name in asked:
        if name not in available and str(name).removeprefix("~") not in available:
            raise ValueError(f"The fit has no variable {name!r}. It has: {listing(available, 30)}.")
    wanted = [name for name in asked if name in available]
    return [name for name in wanted or available if f"~{name}" not in asked]


def shifted(estimate: Array, shift: Array, lower: Array, upper: Array) -> Array:
    """`estimate + shift` to first order, taken on a scale where the bounds are at infinity."""
    with np.errstate(all="ignore"):
        above, below, span = estimate - lower, upper - estimate, upper - lower
        # A constant such as a correlation matrix's diagonal has only rounding for error and room.
        is_constant = np.maximum(np.abs(shift), np.minimum(above, below)) < 1e-10 * np.abs(estimate)
        return np.select(
            [(shift == 0) | is_constant, np.isfinite(span), np.isfinite(lower), np.isfinite(upper)],
            [
                estimate,
                lower + span * expit(logit(above / span) + shift * span / (above * below)),
                lower + above * np.exp(shift / above),
                upper - below * np.exp(-shift / below),
            ],
            default=estimate + shift,
        )
