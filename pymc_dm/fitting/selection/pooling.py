"""Brings the splits' fits together: their average, and the table of them all."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.selection.each_k import Candidate
from pymc_dm.fitting.selection.splits import Split
from pymc_dm.inference.delta import report
from pymc_dm.inference.fitted import Fitted, fitted_groups
from pymc_dm.results.container import labelled
from pymc_dm.solver.descent.loop import Run
from pymc_dm.solver.problem import Problem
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
    points: Sequence[Array],
    compiled_models: Sequence[CompiledModel],
    problems: Sequence[Problem],
    candidates: Sequence[Candidate],
    chosen: int,
    data: Sequence[Data],
) -> xr.Dataset:
    """The scores, the votes, and each split's estimate, padded to one shape."""
    choices, by_order = np.array([each.choice for each in splits]), ("split", "n_components")
    weights, estimates = [], []
    for k, x in zip(choices, points, strict=True):
        with compiled_models[k].in_use():
            weights.append(problems[k].mixture.weights(x)[0])
            estimates.append(_estimates(compiled_models[k], data[k], x, candidates[k].unused))
    group = xr.Dataset(
        {
            "gdic": (by_order, [each.gdic for each in splits]),
            "divergence": (by_order, [each.divergence for each in splits]),
            "n_parameters": ("n_components", [each.n_parameters for each in candidates]),
            "votes": ("n_components", np.bincount(choices, minlength=len(candidates))),
            "choice": ("split", choices + 1),
            "selected": chosen + 1,
            "mixture_weight": (("split", "mixture_component"), _padded(weights, 0.0)),
        },
        coords={"split": np.arange(len(splits)), "n_components": 1 + np.arange(len(candidates))},
    )
    arrays = {}
    for name in dict.fromkeys(name for each in estimates for name in each):
        parts = [each.get(name, np.array(np.nan)) for each in estimates]
        is_weight = all(
            part.shape == each.shape and np.allclose(part, each, rtol=1e-9, atol=0)
            for part, each in zip(parts, weights, strict=True)
        )
        arrays[name] = _padded(parts, 0.0 if is_weight else np.nan)
    variables = labelled(arrays, compiled_models[choices.max()].naming(), ("split",))
    taken = {name: f"{name}_estimate" for name in variables.variables if name in group.data_vars}
    return group.merge(variables.rename(taken), compat="no_conflicts", join="exact")


def _estimates(compiled: CompiledModel, data: Data, x: Array, unused: Array) -> dict[str, Array]:
    """Each variable at `x`, or NaN where it moves with coordinates that the density ignores."""
    values = compiled.quantities(data)(np.stack([x, x + unused * np.linspace(0.3, 1, len(x))]))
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
