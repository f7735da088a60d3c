"""Where chains start: at the fit, but not on a boundary."""

from collections.abc import Callable

import numpy as np
from pymc.util import get_untransformed_name

from pymc_dm.arguments import whole_number
from pymc_dm.arrays import Array
from pymc_dm.results.container import Result, read_group

LogDensity = Callable[[Array], float]

# Beyond this on a log or logit scale, an estimate with no standard error has run to a boundary.
_FAR_OUT = 5.0


def initvals(idata: Result, *, rival: int | None = None) -> dict[str, Array]:
    """Return the estimate as starting values for `pymc.sample`.

    A variable with no estimate (a hyperparameter), or with one on a boundary (a weight of zero, a
    shape at infinity), is left out, so that PyMC starts it as usual. So are labels. An integrated
    effect starts at its conditional mean.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    rival : int, optional
        Start from this entry of the result's ``rivals`` instead.

    Returns
    -------
    dict
        Each free variable's estimate, on its own scale.

    Examples
    --------
    >>> start = dm.initvals(dm.fit(model=model))
    >>> list(start)
    ['w', 'lam']
    >>> trace = pm.sample(initvals=start, model=model)  # doctest: +SKIP
    """
    estimates, errors = (read_group(idata, name) for name in ("estimate", "standard_error"))
    vector = read_group(idata, "fit")["mean_vector"]
    if rival is not None:
        return _of_rival(idata, whole_number("rival", rival, 0))
    starts = {}
    for name, rows in free_variables(idata).items():
        is_transformed = not _is_element_of(name, str(vector["rows"].values[rows[0]]))
        is_far = is_transformed and (np.abs(vector.values[rows]) > _FAR_OUT).any()
        on_boundary = is_far and np.isnan(errors[name].values).any()
        if np.isfinite(estimates[name].values).all() and not on_boundary:
            starts[name] = estimates[name].values.copy()
    effects = read_group(idata, "fit").attrs.get("marginalized", "").splitlines()
    return starts | {name: estimates[name].values.copy() for name in effects if name in estimates}


def _of_rival(idata: Result, rival: int) -> dict[str, Array]:
    try:
        rivals = read_group(idata, "rivals")
    except ValueError as error:
        raise ValueError("This result has no rivals. Leave `rival` out.") from error
    if rival >= (count := rivals.sizes["rival"]):
        raise ValueError(f"This result has {count} rival(s), counted from 0; got rival={rival}.")
    renamed = {name: f"{name}_estimate" for name in ("score", "ignored_share")}
    values = {name: rivals[renamed.get(name, name)].values[rival] for name in free_variables(idata)}
    return {name: np.array(each) for name, each in values.items() if np.isfinite(each).all()}


def free_variables(idata: Result) -> dict[str, list[int]]:
    """The result's variables that are not Deterministics, each with its rows of the vector."""
    names = sorted(map(str, read_group(idata, "estimate").data_vars), key=len, reverse=True)
    found: dict[str, list[int]] = {}
    for row, label in enumerate(map(str, read_group(idata, "fit")["rows"].values)):
        owner = next((name for name in names if _is_element_of(name, label)), None)
        if owner is None:
            # A value variable is called "name_transform__", and a transform's name may hold "_".
            stem = get_untransformed_name(label.partition("__[")[0].removesuffix("__") + "__")
            owner = next(name for name in names if f"{stem}_".startswith(f"{name}_"))
        found.setdefault(owner, []).append(row)
    return found


def _is_element_of(name: str, label: str) -> bool:
    return label == name or label.startswith(f"{name}[")


def settled(log_density: LogDensity, x: Array, loose: Array, default: Array) -> Array:
    """Move the masked coordinates, which the data leave open, to where the prior is content."""
    for index in np.tile(np.flatnonzero(loose), 2):
        shares = np.append(np.linspace(1, 0, 21), 0.5 ** np.arange(5, 12))
        values = default[index] + shares * (x[index] - default[index])
        x = max(np.where(np.arange(len(x)) == index, values[:, None], x), key=log_density)
    return x


def widths(log_density: LogDensity, x: Array, guess: Array) -> Array:
    """Roughly each coordinate's posterior standard deviation, with the others held at `x`."""
    peak, found = log_density(x), np.where(np.isfinite(guess) & (guess > 0), guess, 1.0)
    for index, axis in enumerate(np.eye(len(x))):
        for _ in range(40):
            move = found[index] * axis
            # 1 for a normal density and a move of one standard deviation, wherever its mean is.
            bend = 2 * peak - log_density(x + move) - log_density(x - move)
            if 0.5 < bend < 2:
                break
            found[index] *= np.clip(max(bend, 1e-9) ** -0.5, 0.25, 2)
    return found


def scattered(
    log_density: LogDensity, x: Array, width: Array, chains: int, rng: np.random.Generator
) -> list[Array]:
    """A start for each chain. PyMC's own jitter could land where a robust divergence is flat."""
    starts = x + width * rng.uniform(-2, 2, (chains, len(x)))
    return [each if log_density(each) > -np.inf else x for each in starts]
