"""Ranks fits by GDIC."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_dm.arrays import Array
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import tabulate
from pymc_dm.errors import warn
from pymc_dm.inference.criterion import penalty
from pymc_dm.results.container import Result, is_result, read_group
from pymc_dm.results.read import (
    has_units,
    is_by_groups,
    is_by_rows,
    read_sample,
    saved_samples,
    views,
)


def compare(fits: Mapping[Any, Result]) -> pd.DataFrame:
    """Rank fits to one data set by GDIC, the best first.

    That is ``D + p log(n) / (2 n)``. If any of the fits was by rows, or smoothed with a bandwidth
    of its own, ``-score / n`` takes the place of D for all.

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
        If the fits differ in their data, divergence, density estimate or number of units.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.NegativeBinomial("y", pm.HalfNormal("mu", 10), 1, observed=counts)
    ...     plain = dm.fit()
    >>> list(dm.compare({"one": plain, "two": dm.fit(model=model)}).index)
    ['two', 'one']
    """
    if not isinstance(fits, Mapping) or is_result(fits) or not fits:
        raise ValueError(
            "compare takes a dict of one or more results, such as {'two': idata, 'three': other}; "
            f"got {'an empty dict' if isinstance(fits, dict) else type(fits).__name__}."
        )
    is_scored = any(_criterion(each) == "score" for each in fits.values())
    (first_name, first), *others = fits.items()
    for name, other in others:
        if difference := _difference(first, other, is_scored=is_scored):
            raise ValueError(
                f"The GDIC of {first_name!r} and {name!r} cannot be compared: {difference}."
            )
    settings = [read_group(each, "fit").attrs for each in fits.values()]
    is_robust = settings[0]["divergence"] != "kl"
    if is_scored and is_robust and len({each["format_version"] >= 3 for each in settings}) > 1:
        warn(
            "Some of these were saved in format version 2, whose score was defined otherwise and "
            "gives a GDIC about 0.03 lower. Fit those models again before you trust the ranks.",
            UserWarning,
        )
    table = pd.DataFrame([_row(each, is_scored) for each in fits.values()], index=list(fits))
    table = table.sort_values(["gdic", "n_parameters"])
    table.insert(0, "rank", np.arange(len(table)))
    table.insert(2, "gdic_diff", table["gdic"] - table["gdic"].min())
    return table


def _criterion(result: Result) -> str:
    return str(read_group(result, "fit").attrs.get("criterion", "divergence"))


def _row(result: Result, is_scored: bool) -> dict[str, Any]:
    fit = read_group(result, "fit")
    row = {name: fit[name].item() for name in ("gdic", "divergence", "n_parameters")}
    if is_scored:
        n = fit.get("n_effective", fit["n_observations"]).item()
        row["gdic"] = -float(fit["score"]) / n + penalty(row["n_parameters"], n)
    return {**row, "converged": bool(read_group(result, "optimizer_result")["success"])}


def _difference(*pair: Result, is_scored: bool) -> str | None:
    """Why two fits' criteria are not on one scale, and what to do."""
    if any(map(has_units, pair)):
        return _difference_of_units(*pair)
    ours, theirs = (each["design"].get("weights", 1) if "design" in each else 1 for each in pair)
    if np.shape(ours) != np.shape(theirs) or not np.allclose(ours, theirs):
        return "they have different sampling weights. Fit both with the same"
    # A score is a total over the rows, whether or not they were sorted into groups.
    is_pooled = is_scored and any(map(is_by_rows, pair)) and any(map(is_by_groups, pair))
    first, second = (_tables(each, is_pooled=is_pooled) for each in pair)
    if len(first) != len(second):
        return (
            f"they have {len(first)} and {len(second)} tables. Fit both with density='rows', or "
            "give both the same groups: `pt.tile(lam, n_groups)[group]` shares one value between "
            "them"
        )
    found = (
        _table_difference(a, b, is_scored=is_scored, any_density=is_pooled)
        for a, b in zip(first, second, strict=True)
    )
    return next(filter(None, found), None)


def _difference_of_units(*pair: Result) -> str | None:
    """The same where either has units. A score is a total, however the numbers are grouped."""
    ours, theirs = (_sampling_weights(each) for each in pair)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs):
        return "their units have different sampling weights. Fit both with the same"
    (first, n_discrete), (second, n_other) = map(_numbers, pair)
    if found := _table_difference((first, pair[0]), (second, pair[1]), is_scored=True):
        return found
    if n_discrete != n_other:
        return "one gives some data probabilities, and the other a density. Use models of one kind"
    n, m = (int(read_group(each, "fit")["n_observations"]) for each in pair)
    if n != m:
        return (
            f"one has {n} independent units or steps, and the other {m}, so they have no n in "
            "common. Give both the same subjects, if need be with a label of one class"
        )
    if not np.array_equal(_impossible(pair[0]), _impossible(pair[1])):
        return "one has left out values that it cannot produce. Make those NaN in both"
    return None


def _sampling_weights(result: Result) -> Array:
    if "n_effective" not in read_group(result, "fit"):
        return np.zeros(0)
    if has_units(result):
        return read_group(result, "latent")["sampling_weight"].values
    weights = read_group(result, "design")["weights"].values
    return np.asarray(weights * weights.sum() / (weights @ weights))


def _numbers(result: Result) -> tuple[Sample, int]:
    """Every number that was seen, and how many of them are discrete."""
    if has_units(result):
        cells, observed = read_group(result, "cells"), read_group(result, "observed_data")
        counts = read_group(result, "latent")["frequency"].values.ravel()[cells["unit"].values]
        names = cells["observed_variable"].values
        discrete = read_group(result, "fit").attrs["discrete"].splitlines()
        parts = [
            (cells["value"].values[names == name], counts[names == name], name in discrete)
            for name, each in observed.items()
        ]
    else:
        parts = [
            (e.values, replace(e, weights=None).counts, e.values.dtype.kind != "f")
            for e in saved_samples(result).values()
        ]
    values, repeats, is_discrete = np.hstack(
        [
            np.reshape(np.broadcast_arrays(own.T.astype(float), counts, kind), (3, -1))
            for own, counts, kind in parts
        ]
    )
    is_seen = ~np.isnan(values) & (repeats > 0)
    return Sample(values[is_seen], repeats[is_seen].astype(np.int64)), int(
        repeats[is_seen] @ is_discrete[is_seen]
    )


def _impossible(result: Result) -> Array:
    """The cells that a fit of units has left out of its score."""
    if not has_units(result):
        return np.zeros(0)
    cells = read_group(result, "cells")
    return np.flatnonzero(np.isinf(cells["pearson_residual"]) & np.isinf(cells["log_excess"]))


def _tables(result: Result, *, is_pooled: bool) -> list[tuple[Sample, Result]]:
    """Each table's data, and a result that has its settings."""
    if is_pooled or is_by_rows(result):
        return [(sample, result) for sample in saved_samples(result).values()]
    return [(read_sample(each.result), each.result) for each in views(result)]


def _table_difference(
    *tables: tuple[Sample, Result], is_scored: bool, any_density: bool = False
) -> str | None:
    samples, pair = zip(*tables, strict=True)
    ours, theirs = map(tabulate, samples)
    if not np.array_equal(ours.values, theirs.values) or (ours.counts != theirs.counts).any():
        return "they were fitted to different data. Fit both to the same"
    if ours.values.dtype.kind != theirs.values.dtype.kind:
        return "one gives the data probabilities, and the other a density. Use models of one kind"
    settings = [read_group(each, "fit").attrs for each in pair]
    if is_scored and not all("score" in read_group(each, "fit") for each in pair):
        return "one was saved in format version 1, which has no score. Fit that model again"
    generators = {each["generator_values"] for each in settings if "generator_values" in each}
    if len(generators) > 1 and settings[0]["divergence"] == settings[1]["divergence"]:
        return "their divergence differs, though the two print alike. Fit both with the same"
    is_automatic = all(each.get("density_option") in ("auto", "rows") for each in settings)
    any_density |= is_scored and is_automatic
    for name in ("divergence", "empty_cell_weight", "density")[: 3 - any_density]:
        if (first := settings[0][name]) != (second := settings[1][name]):
            return f"their {name} differs ({first} and {second}). Fit both with the same"
    if settings[0]["density"] != "empirical" and not is_scored:
        one, other = (read_group(each, "cells") for each in pair)
        if one["value"].shape != other["value"].shape or not all(
            np.allclose(one[name], other[name], rtol=1e-9, atol=0) for name in ("value", "observed")
        ):
            return (
                "their density estimates differ, as the kernel follows each model's support. "
                "Give both the same support, or compare them with divergence='kl'"
            )
    return None
