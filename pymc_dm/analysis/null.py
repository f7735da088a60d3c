"""Reads a null hypothesis about a result's quantities."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_dm.analysis.equations import parse_equations
from pymc_dm.arguments import finite_number
from pymc_dm.arrays import Array
from pymc_dm.errors import listing
from pymc_dm.model.naming import element_labels
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.design import degrees_of_freedom
from pymc_dm.results.summary import summary

# A quantity with less than this share of its standard error to itself follows from the others.
_DEPENDENT = 1e-5
# A sum with less than this share of its terms' errors is a constant, as that of the weights is.
_CANCELLED = 1e-8


class Null(NamedTuple):
    """Restrictions ``matrix @ quantities = values``, none of which follows from the others."""

    # What messages call each restriction, and the labels of the matrix's columns.
    names: list[str]
    labels: list[str]
    matrix: Array
    values: Array
    # The estimate's squared distance from them, by the inverse of the Godambe covariance.
    wald: float


def read_null(result: Result, null: Mapping[str, Any] | str) -> Null:
    """Check a null, and drop the restrictions that the others imply."""
    if not isinstance(null, Mapping | str) or not null:
        raise ValueError(
            "null must map summary labels to values, as {'lam[0]': 0.5} does, or be equations in "
            f"them, such as 'lam[1] = 2 * lam[0]'; got {null!r}."
        )
    fit = read_group(result, "fit")
    labels, factors = fit["quantity"].values.tolist(), fit["error_factor"].values
    estimates, errors = summary(result).loc[labels, ["estimate", "se"]].to_numpy().T
    # Only an integrated effect has an error of its own, and no part in the covariance.
    is_effect = np.isfinite(errors) & np.isnan(factors).any(axis=1)
    bounds = np.array([fit["lower_bound"].values, fit["upper_bound"].values])
    given = (
        parse_equations(null, labels) if isinstance(null, str) else _entries(result, null, labels)
    )
    names: list[str] = []
    rows: list[Array] = []
    values: list[float] = []
    # Orthonormal directions in the space of the errors, and the null's distance along each.
    basis, distances = np.zeros((0, factors.shape[1])), np.zeros(0)
    for name, row, value in given:
        # Other quantities may be NaN.
        used = np.flatnonzero(row)
        if is_effect[used].any():
            raise ValueError(
                f"{name} holds an effect that was integrated out, which is random and no "
                "parameter. Read its interval in dm.summary, or fit without marginalize."
            )
        lower, upper = np.sort(row[used] * bounds[:, used], axis=0).sum(axis=1)
        if not lower < value < upper:
            raise ValueError(
                f"The null value of {name}, {value:g}, must be strictly between {lower:g} and "
                f"{upper:g}: on a boundary these tests do not hold. To test for a component, use "
                "dm.select_components."
            )
        terms = row[used, None] * factors[used]
        factor = terms.sum(axis=0)
        if not (error := np.linalg.norm(factor)) > _CANCELLED * np.linalg.norm(terms):
            raise ValueError(
                f"{name} has no standard error in this fit, so it cannot be tested. Leave it out."
            )
        shared = basis @ factor
        own, gap = factor - shared @ basis, value - row[used] @ estimates[used] - shared @ distances
        is_new = (size := np.linalg.norm(own)) > _DEPENDENT * error
        if not is_new and abs(gap) <= 1e-3 * error * (1 + np.linalg.norm(distances)):
            continue
        if len(names) >= degrees_of_freedom(result):
            raise ValueError(
                f"A fit with {len(names) + 1} clusters can test at most {len(names)} "
                "restriction(s) at once. Test fewer."
            )
        if not is_new:
            raise ValueError(
                f"{name} follows from {listing(names)}, which the null "
                f"also fixes, and {value:g} does not plainly agree with that. Leave it out."
            )
        basis, distances = np.vstack([basis, own / size]), np.append(distances, gap / size)
        names, rows, values = [*names, name], [*rows, row], [*values, value]
    used = np.flatnonzero(np.any(rows, axis=0))
    matrix, wald = np.array(rows)[:, used], float(distances @ distances)
    return Null(names, [labels[each] for each in used], matrix, np.array(values), wald)


def _entries(
    result: Result, null: Mapping[str, Any], labels: list[str]
) -> Iterator[tuple[str, Array, float]]:
    """Each label, its row of the matrix and its value. A variable's name is all of its labels."""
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
        if np.shape(value) not in (shape, ()):
            raise ValueError(
                f"The null value of {key} must have shape {shape}; got {np.shape(value)}."
            )
        for name, each in zip(names, np.broadcast_to(value, shape).ravel().tolist(), strict=True):
            row = np.eye(1, len(labels), labels.index(name))[0]
            yield name, row, finite_number(f"The null value of {name}", each)
