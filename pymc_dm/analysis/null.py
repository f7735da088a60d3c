"""Reads a null hypothesis about a result's quantities."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_dm.arguments import finite_number
from pymc_dm.arrays import Array
from pymc_dm.errors import listing
from pymc_dm.model.naming import element_labels
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.summary import summary

# A quantity with less than this share of its standard error to itself follows from the others.
_DEPENDENT = 1e-5


class Null(NamedTuple):
    """Restrictions, none of which follows from the others."""

    labels: list[str]
    values: Array
    # The estimate's squared distance from them, by the inverse of the Godambe covariance.
    wald: float


def read_null(result: Result, null: Mapping[str, Any]) -> Null:
    """Check a null, and drop the restrictions that the others imply."""
    if not isinstance(null, Mapping) or not null:
        raise ValueError(
            f"null must map summary labels to values, as {{'lam[0]': 0.5}} does; got {null!r}."
        )
    fit, estimates = read_group(result, "fit"), summary(result)["estimate"]
    labels, factors = fit["quantity"].values.tolist(), fit["error_factor"].values
    kept: dict[str, float] = {}
    # Orthonormal directions in the space of the errors, and the null's distance along each.
    basis, distances = np.zeros((0, factors.shape[1])), np.zeros(0)
    for label, value in _entries(result, null, labels):
        row = labels.index(label)
        lower, upper = fit["lower_bound"].values[row], fit["upper_bound"].values[row]
        if not lower < value < upper:
            raise ValueError(
                f"The null value of {label}, {value:g}, must be strictly between {lower:g} and "
                f"{upper:g}: on a boundary these tests do not hold. To test for a component, use "
                "dm.select_components."
            )
        if not (error := np.linalg.norm(factors[row])) > 0:
            raise ValueError(
                f"{label} has no standard error in this fit, so it cannot be tested. Leave it out."
            )
        shared = basis @ factors[row]
        own, gap = factors[row] - shared @ basis, value - estimates[label] - shared @ distances
        if (size := np.linalg.norm(own)) > _DEPENDENT * error:
            basis, distances = np.vstack([basis, own / size]), np.append(distances, gap / size)
            kept[label] = value
        elif abs(gap) > 1e-3 * error * (1 + np.linalg.norm(distances)):
            raise ValueError(
                f"{label} follows from {listing(kept)}, which the null "
                f"also fixes, and {value:g} does not plainly agree with that. Leave it out."
            )
    return Null(list(kept), np.array(list(kept.values())), float(distances @ distances))


def _entries(
    result: Result, null: Mapping[str, Any], labels: list[str]
) -> Iterator[tuple[str, float]]:
    """Each label and its value. A variable's name stands for all of its labels."""
    estimates = read_group(result, "estimate")
    shape: tuple[int, ...]
    for key, value in null.items():
        if key in labels:
            names, shape = [key], ()
        elif key in estimates.data_vars:
            variable = estimates[key]
            names = element_labels(key, [estimates[dim].values for dim in variable.dims])
            shape = variable.shape
        else:
            raise ValueError(f"The fit has no quantity {key!r}. It has: {listing(labels, 30)}.")
        if np.shape(value) != shape:
            raise ValueError(
                f"The null value of {key} must have shape {shape}; got {np.shape(value)}."
            )
        for name, each in zip(names, np.ravel(value).tolist(), strict=True):
            yield name, finite_number(f"The null value of {name}", each)
