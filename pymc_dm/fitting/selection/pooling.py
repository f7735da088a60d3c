"""Brings the splits' fits together: their average, and the table of them all."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.selection.splits import Split
from pymc_dm.inference.delta import Evaluate, report
from pymc_dm.inference.fitted import Fitted, fitted_groups
from pymc_dm.model.naming import Naming
from pymc_dm.optimise.loop import Run
from pymc_dm.results.container import labelled
from pymc_dm.solver.scaling import around


def averaged(
    compiled: CompiledModel,
    data: Data,
    whole: Fitted,
    points: Sequence[Array],
    draws: int,
    rng: np.random.Generator,
) -> Fitted:
    """The fit to the whole sample, moved to the mean of some fits to halves of it."""
    parameters = compiled.mixture.parameters
    by_variable = zip(*map(parameters.constrain, points), strict=True)
    x = parameters.unconstrain([np.mean(values, axis=0) for values in by_variable])
    # A weight that has rounded to 0 or 1 cannot be mapped back.
    x = np.where(np.isfinite(x), x, np.mean(points, axis=0))
    objective, at = around(whole.solution.objective, x)
    # A half's estimate is the whole's plus an independent error with the same variance.
    godambe = whole.godambe._replace(root=whole.godambe.root * np.sqrt(1 + 1 / len(points)))
    run = Run.starting(at)._replace(reason=whole.solution.run.reason)
    return whole._replace(
        solution=whole.solution._replace(objective=objective, run=run),
        at=at,
        godambe=godambe,
        groups=fitted_groups(whole.problem, objective, at),
        variables=report(compiled.quantities(data), x, godambe, whole.unused, draws, rng),
    )


def selection_group(
    splits: Sequence[Split],
    whole: Split,
    weights: Sequence[Array],
    estimates: Sequence[dict[str, Array]],
    n_parameters: Sequence[int],
    naming: Naming,
    first: int,
    chosen: int,
) -> xr.Dataset:
    """The scores, the votes, and each split's weights and estimates, padded to one shape.

    `first` is the least order, `chosen` counts from it, and `naming` is the largest choice's.
    """
    choices, by_order = np.array([each.choice for each in splits]), ("split", "n_components")
    group = xr.Dataset(
        {
            "gdic": (by_order, [each.gdic for each in splits]),
            "divergence": (by_order, [each.divergence for each in splits]),
            "n_parameters": ("n_components", list(n_parameters)),
            "votes": ("n_components", np.bincount(choices, minlength=len(n_parameters))),
            "choice": ("split", choices + first),
            "selected": chosen + first,
            "whole_gdic": ("n_components", whole.gdic),
            "mixture_weight": (("split", "mixture_component"), _padded(weights, 0.0)),
        },
        coords={
            "split": np.arange(len(splits)),
            "n_components": first + np.arange(len(n_parameters)),
        },
    )
    arrays = {}
    for name in dict.fromkeys(name for each in estimates for name in each):
        parts = [each.get(name, np.array(np.nan)) for each in estimates]
        is_weight = all(
            part.shape == each.shape and np.allclose(part, each, rtol=1e-9, atol=0)
            for part, each in zip(parts, weights, strict=True)
        )
        arrays[name] = _padded(parts, 0.0 if is_weight else np.nan)
    variables = labelled(arrays, naming, ("split",))
    taken = {name: f"{name}_estimate" for name in variables.variables if name in group.data_vars}
    return group.merge(variables.rename(taken), compat="no_conflicts", join="exact")


def estimates_at(quantities: Evaluate, x: Array, unused: Array) -> dict[str, Array]:
    """Each variable at `x`, or NaN where it moves with coordinates that the density ignores."""
    values = quantities(np.stack([x, x + unused * np.linspace(0.3, 1, len(x))]))
    return {
        name: np.where(np.isclose(here, there, rtol=1e-9, atol=0), here, np.nan)
        for name, (here, there) in values.items()
    }


def _padded(arrays: Sequence[Array], fill: float) -> Array:
    """The arrays stacked, each filled out to the largest shape."""
    ndim = max(each.ndim for each in arrays)
    shaped = [np.array(each, ndmin=ndim) for each in arrays]
    sizes = map(max, zip(*(each.shape for each in shaped), strict=True))
    stacked = np.full((len(arrays), *sizes), fill)
    for index, each in enumerate(shaped):
        stacked[index, ...][tuple(slice(length) for length in each.shape)] = each
    return stacked
