"""Plots of the method itself: its residual adjustment functions, and its iterations."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.divergences.base import Divergence, Masses
from pymc_dm.divergences.resolve import as_divergence, log_form, name_of
from pymc_dm.results.container import Result, read_group

_LARGEST_RESIDUAL = 10


def plot_raf(
    divergences: str | Divergence | Sequence[str | Divergence] = ("kl", "hellinger", "ned", "vned"),
    *,
    ax: "Axes | None" = None,
) -> Axes:
    """Plot residual adjustment functions: how hard a value pulls on the fit, by its residual.

    Parameters
    ----------
    divergences : str, Divergence or list of them
        By default, the four named ones.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = dm.plot_raf(["kl", "ned", dm.PowerDivergence(-0.3)])
    """
    listed = divergences if isinstance(divergences, list | tuple) else [divergences]
    if not listed:
        raise ValueError("divergences is empty. Name at least one, such as 'ned'.")
    # Closer together near an empty cell, where some functions are steep.
    u = np.linspace(1e-3, (_LARGEST_RESIDUAL + 1) ** 0.5, 300) ** 2
    curves = [(name_of(each), _adjustment(each, u)) for each in map(as_divergence, listed)]

    ax = style.axes(ax)
    ax.axhline(0, color=style.DATA, linewidth=0.8)
    ax.axvline(0, color=style.DATA, linewidth=0.8)
    for (name, curve), look in zip(curves, style.line_styles(len(curves)), strict=True):
        ax.plot(u - 1, curve, label=name, **look)
    ax.set(
        xlim=(-1, _LARGEST_RESIDUAL),
        ylim=(-2.2, 6),
        xlabel=r"Pearson residual $\delta$ = observed / fitted $-$ 1",
        ylabel=r"Residual adjustment $A(\delta)$",
    )
    style.legend(ax, loc="lower right")
    return ax


@builds_graphs
def _adjustment(divergence: Divergence, u: Array) -> Array:
    log_u = pt.dvector("log_u")
    _, adjustment = log_form(divergence)._terms(Masses(log_u, pt.zeros_like(log_u)))
    return interpret([log_u], [adjustment])(np.log(u))[0]


def plot_convergence(idata: Result, *, ax: "Axes | None" = None) -> Axes:
    """Plot how far the divergence was above its final value at each iteration of the winning run.

    A straight line is the steady rate of an EM-like algorithm; ``"auto"`` bends downwards.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure. Pass the same axes to compare algorithms.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = dm.plot_convergence(dm.fit(model=model))
    """
    run, settings = read_group(idata, "optimizer_result"), read_group(idata, "fit").attrs
    history = run["history"].values
    label = f"{settings['divergence']}, {settings['algorithm']}: D = {style.short(history[-1])}"
    label += "" if run["success"] else ", not converged"

    ax = style.axes(ax)
    look = style.line_styles(len(ax.lines) + 1)[-1]
    ax.plot(history - history[-1], marker="o" if len(history) < 60 else "", label=label, **look)
    # Logarithmic down to rounding error, and then linear, so that the final zero is shown.
    ax.set_yscale("symlog", linthresh=1e-14, linscale=1.5)
    ax.set_yticks(np.append(0, 10.0 ** np.arange(-12, 13, 2)))
    ax.set_ylim(-5e-15, 5 * max(ax.dataLim.y1, 1e-10))
    ax.set(xlabel="Iteration", ylabel="Divergence above its final value")
    style.whole_ticks(ax.xaxis)
    style.legend(ax)
    return ax
