"""Refuses a model, or an estimate, for which the divergence does not mean what it seems to."""

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.cells import LARGEST_COUNT, Cells, Density
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.normalisation import check_normalised
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.on_rows import OnRows


def check_weights(mixture: Mixture, near: Array) -> None:
    """Refuse weights that do not sum to one, unless they are sticks that a fit can use up."""
    if mixture.is_truncated:
        return
    for x in near + np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(near))):
        total = float(mixture.weights(x)[0].sum())
        if total < 1 - 1e-5 and _are_sticks(mixture, x):
            continue
        if abs(total - 1) > 1e-5:
            raise UnsupportedModelError(
                f"The weights of {mixture.name!r} can sum to {total:.4g}, not 1. Give them a "
                "pm.Dirichlet prior, or divide them by their sum."
            )


def _are_sticks(mixture: Mixture, x: Array) -> bool:
    """Whether the weights sum to one, and no more, when each break takes all that is left."""
    whole = mixture.weights(np.where(mixture.weight_coordinates, 30.0, x))[0]
    return bool(abs(whole.sum() - 1) < 1e-9 and whole.max() > 1 - 1e-9 and len(whole) > 1)


def no_valid_point(mixture: Mixture, objective: OnCells | OnRows, initial: Array) -> ValueError:
    """The error for a model whose log-probability is NaN wherever it was tried."""
    undefined = np.isnan(objective.model_at(initial).log_joint).any(axis=1)
    if undefined.any() and not undefined.all():
        return InvalidDataError(
            f"The log-probability of {mixture.name!r} is NaN at "
            f"{listing(objective.cells.values[undefined])}. Remove those values, or make it -inf "
            "outside its support."
        )
    return invalid_everywhere(mixture)


def invalid_everywhere(mixture: Mixture) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The parameters of {mixture.name!r} are invalid, or have no gradient, at every point "
        "tried. Give each a prior whose support is its valid range, or pass valid `initvals`."
    )


def no_finite_start(mixture: Mixture, cells: Cells, at: Evaluation, name: str) -> ValueError:
    """The error for data that make the divergence infinite at every start."""
    if at.is_impossible.any():
        return InvalidDataError(
            f"{mixture.name!r} has values that the model cannot produce "
            f"({listing(cells.values[at.is_impossible])}), which make {name} infinite. "
            "Remove them, or use a robust divergence such as 'ned'."
        )
    worst = cells.values[at.log_fitted.argmin()]
    return InvalidDataError(
        f"{name} overflows at every start, as the value {worst} of {mixture.name!r} is too "
        "improbable there. Use a robust divergence such as 'ned', or other `initvals`."
    )


def check_estimate(mixture: Mixture, objective: OnCells, density: Density, at: Evaluation) -> None:
    """Refuse an estimate that does not mean what it seems to."""
    cells, name = objective.cells, mixture.name
    if at.is_impossible.all():
        raise InvalidDataError(
            f"The model cannot produce any of the values of {name!r} ({listing(cells.values)}). "
            "Check the data against the components' support."
        )
    if cells.covariates is None and not mixture.is_truncated:
        check_normalised(mixture, objective.on(density.subsample), at.x)
    is_huge = (np.abs(cells.values) > LARGEST_COUNT).reshape(len(cells.mass), -1).any(axis=1)
    clipped = is_huge & (np.abs(at.omega.sum(axis=1)) > 1e-12 * cells.mass)
    if mixture.kind.discrete and clipped.any():
        raise InvalidDataError(
            f"{name!r} has counts beyond {LARGEST_COUNT:.2g} ({listing(cells.values[clipped])}), "
            "which can only be outliers. Remove them, or use a robust divergence such as 'ned'."
        )
