"""`plot_rival`."""

from typing import Any

import pymc as pm

from pymc_dm.analysis.mcmc.starts import initvals
from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.fit import plot_fit
from pymc_dm.analysis.restore import restore
from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.density.options import PilotKDE
from pymc_dm.errors import held_warnings
from pymc_dm.fitting.finish import whole_fit
from pymc_dm.results.container import Result, read_group


def plot_rival(
    idata: Result,
    rival: int = 0,
    *,
    model: pm.Model | None = None,
    group: object = None,
    ax: Any = None,
) -> Array:
    """Plot a fit beside its rival: another minimum, which ignores other observations.

    Each panel is as `plot_fit` draws it. The rival is refitted from its saved estimate.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` that has ``rivals``.
    rival : int
        Which of them to show.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context.
    group : str or int, optional
        In a model with groups, the one to show, such as ``"y[0]"``.
    ax : two matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> third = np.random.default_rng(0).poisson(40, 700)
    >>> with warnings.catch_warnings(action="ignore", category=dm.AmbiguityWarning):
    ...     idata = dm.fit(model=model, data=[*counts, *third], random_seed=0)
    >>> left, right = dm.plot_rival(idata, model=model)
    """
    start, restored = initvals(idata, rival=rival), restore(idata, model)
    # The fit's bandwidth suits its own components, and not the rival's.
    groups = [
        each._replace(density="auto") if isinstance(each.density, PilotKDE) else each
        for each in restored.data.groups
    ]
    options = FitOptions(initvals=start, starts=1, draws=0, random_seed=0, progressbar=False)
    with held_warnings():
        other = whole_fit(restored.compiled, restored.data._replace(groups=groups), options)

    axes = style.grid(ax, (2,), (5.5, 4.2))
    for panel, title, each in zip(axes, ("The fit", f"Rival {rival}"), (idata, other), strict=True):
        plot_fit(each, model=model, group=group, ax=panel)
        panel.set_title(f"{title}: {float(read_group(each, 'fit')['ignored_share']):.1%} ignored")
    for name in "xy":
        low, high = zip(*(getattr(each, f"get_{name}lim")() for each in axes), strict=True)
        # A note in a corner counts what is beyond that panel's own range.
        if not any(each.texts for each in axes):
            for panel in axes:
                panel.set(**{f"{name}lim": (min(low), max(high))})
    return axes
