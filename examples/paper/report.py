"""Turns a table of replicates into what is printed and drawn."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

# Past this shape, a component of mean 10 has the variance of a Poisson to within 1%.
INFINITE_SHAPE = 1000


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string()}", flush=True)


def by_case(table: pd.DataFrame | pd.Series) -> pd.api.typing.DataFrameGroupBy:
    return table.groupby(level=table.index.names, sort=False)


def infinite_shapes(fits: pd.DataFrame) -> pd.DataFrame:
    """Which Poisson-gamma components have become Poisson. One such shape would swamp a mean."""
    return fits.filter(regex="^alpha") > INFINITE_SHAPE


def moments(estimates: pd.DataFrame, kept: np.ndarray) -> pd.DataFrame:
    """Each case's mean, its Monte Carlo error and the sd, of the entries that are kept."""
    if (estimates.isna().to_numpy() & kept).any():
        raise ValueError("A fit has an estimate of NaN, which a mean would pass over.")
    cases = by_case(estimates.where(np.broadcast_to(kept, estimates.shape)))
    return pd.concat({"mean": cases.mean(), "error": cases.sem(), "sd": cases.std()}, axis=1)


def beside_published(
    title: str, fits: pd.DataFrame, truth: pd.Series, published: pd.DataFrame
) -> None:
    """Print our means and sds over the paper's, and the gap between the means."""
    is_infinite = infinite_shapes(fits).any(axis=1)
    kept = ~is_infinite & (fits["k"] == 2 if "k" in fits else True)
    ours = moments(fits[truth.index], kept.to_numpy()[:, None])
    counts = by_case(
        pd.DataFrame({"used": kept, "infinite": is_infinite, "warned": fits["warned"] != ""})
    ).sum()
    rows, gaps = {}, {}
    for case, row in ours.iterrows():
        text = {name: _entry(*row[:, name]) for name in truth.index}
        rows[*case, "ours"] = text | counts.loc[case].astype(str).to_dict()
        if case in published.index:
            theirs = published.loc[case]
            gaps[case] = gap = (row["mean"] - theirs["mean"]) / theirs["sd"]
            rows[*case, "paper"] = {
                name: "{:g} ({:g})".format(*theirs[:, name]) for name in gap.index
            }
            rows[*case, "gap"] = gap.map("{:+.2f}".format).to_dict()
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows)).fillna("")
    show(
        f"{title}\nMean ±Monte Carlo error (sd), of the replicates used. Those with an infinite "
        "shape are counted apart.\nThe gap is our mean less the paper's, in the paper's sds.",
        table.rename_axis([*fits.index.names, ""]),
    )
    if gaps:
        gap = pd.DataFrame(gaps).T.rename_axis(fits.index.names).abs().max(axis=1)
        show(
            "The largest gap",
            gap.groupby("density", sort=False).max().round(2).to_frame("in sds"),
        )


def _entry(mean: float, error: float, sd: float) -> str:
    return f"{mean:.3f} ±{error:.3f} ({sd:.3f})"


def draw_curves(
    path: Path, means: pd.DataFrame, errors: pd.DataFrame, truth: pd.Series | None = None
) -> None:
    """A panel for each column, with a curve for each case along the index's last level."""
    figure = Figure(figsize=(3.2 * means.shape[1], 3.6), layout="constrained")
    *keys, along = means.index.names
    for ax, name in zip(np.ravel(figure.subplots(1, means.shape[1])), means, strict=True):
        for case, curve in means[name].groupby(keys, sort=False):
            x = curve.index.get_level_values(along)
            ax.errorbar(x, curve, errors.loc[curve.index, name], label=", ".join(case))
        ax.set(title=name, xlabel=along)
        if truth is None:
            ax.set(xscale="log", yscale="log")
        else:
            ax.axhline(truth[name], color="black", linestyle=":")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=100)
