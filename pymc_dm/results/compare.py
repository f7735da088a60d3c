"""Ranks fits by GDIC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_dm.data.table import tabulate
from pymc_dm.results.container import Result, is_result, read_group
from pymc_dm.results.read import read_sample, views


def compare(fits: Mapping[Any, Result]) -> pd.DataFrame:
    """Rank fits to one data set by ``GDIC = D + p log(n) / (2 n)``, the best first.

    Parameters
    ----------
    fits : dict
        Maps names to results of `fit`.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, with columns ``rank``, ``gdic``, ``gdic_diff`` (from the best),
        ``divergence``, ``n_parameters`` and ``converged``. ``2 n gdic_diff`` is on BIC's scale.

    Raises
    ------
    ValueError
        If the fits differ in their data, divergence or density estimate.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Poisson("y", pm.Gamma("lam", 1, 0.1), observed=counts)
    ...     plain = dm.fit()
    >>> list(dm.compare({"one": plain, "two": dm.fit(model=model)}).index)
    ['two', 'one']
    """
    if not isinstance(fits, Mapping) or is_result(fits) or not fits:
        raise ValueError(
            "compare takes a dict of one or more results, such as {'two': idata, 'three': other}; "
            f"got {'an empty dict' if isinstance(fits, dict) else type(fits).__name__}."
        )
    table = pd.DataFrame(map(_row, fits.values()), index=list(fits))
    (first_name, first), *others = fits.items()
    for name, other in others:
        if difference := _difference(first, other):
            raise ValueError(
                f"The GDIC of {first_name!r} and {name!r} cannot be compared: {difference}."
            )
    table = table.sort_values(["gdic", "n_parameters"])
    table.insert(0, "rank", np.arange(len(table)))
    table.insert(2, "gdic_diff", table["gdic"] - table["gdic"].min())
    return table


def _row(result: Result) -> dict[str, Any]:
    fit = read_group(result, "fit")
    row = {name: fit[name].item() for name in ("gdic", "divergence", "n_parameters")}
    return {**row, "converged": bool(read_group(result, "optimizer_result")["success"])}


def _difference(*pair: Result) -> str | None:
    """Why two fits' divergences are not on one scale, and what to do."""
    first, second = map(views, pair)
    if len(first) != len(second):
        return (
            f"they have {len(first)} and {len(second)} tables. Give both the same groups: "
            "`pt.tile(lam, n_groups)[group]` shares one value between them"
        )
    found = (_table_difference(a.result, b.result) for a, b in zip(first, second, strict=True))
    return next(filter(None, found), None)


def _table_difference(*pair: Result) -> str | None:
    ours, theirs = (tabulate(read_sample(each)) for each in pair)
    if not np.array_equal(ours.values, theirs.values) or (ours.counts != theirs.counts).any():
        return "they were fitted to different data. Fit both to the same"
    if ours.values.dtype.kind != theirs.values.dtype.kind:
        return "one gives the data probabilities, and the other a density. Use models of one kind"
    settings = [read_group(each, "fit").attrs for each in pair]
    for name in ("divergence", "empty_cell_weight", "density"):
        if (first := settings[0][name]) != (second := settings[1][name]):
            return f"their {name} differs ({first} and {second}). Fit both with the same"
    if settings[0]["density"] != "empirical":
        one, other = (read_group(each, "cells") for each in pair)
        if one["value"].shape != other["value"].shape or not all(
            np.allclose(one[name], other[name], rtol=1e-9, atol=0) for name in ("value", "observed")
        ):
            return (
                "their density estimates differ, as the kernel follows each model's support. "
                "Give both the same support, or compare them with divergence='kl'"
            )
    return None
