"""Chooses the density estimate for a table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_dm.data.table import Table, is_sparse
from pymc_dm.density import count_kernels
from pymc_dm.density.cells import Cells, Density
from pymc_dm.density.options import KDE, DiscreteKernel, PilotKDE
from pymc_dm.density.scalar.kde import ScalarKDE, is_smoothable
from pymc_dm.density.scalar.partitions import Axes, LinePartitioner
from pymc_dm.density.support import Support
from pymc_dm.density.vector.kde import VectorKDE
from pymc_dm.density.vector.partitions import SpacePartitioner
from pymc_dm.errors import InvalidDataError, UnsupportedModelError
from pymc_dm.model.kind import DataKind

DensityOption = str | KDE | PilotKDE | DiscreteKernel

# Beyond this many dimensions, data are too sparse for a kernel estimate.
MOST_SMOOTHED_DIMENSIONS = 8

MOST_CELLS = 20_000_000
# With more cells than this, starts are made from fewer.
_LARGEST_SUBSAMPLE = 1000


def check_option(option: object, name: str, kind: DataKind, *, likelihood: bool) -> DensityOption:
    """Check the `density` argument against the kind of data that `name` has."""
    if isinstance(option, DiscreteKernel):
        if not kind.discrete or kind.dimension is not None:
            raise ValueError(
                f"A DiscreteKernel is for scalar counts, which {name!r} is not. Use dm.KDE."
            )
    elif isinstance(option, KDE):
        if (kind.dimension or 0) > MOST_SMOOTHED_DIMENSIONS:
            raise UnsupportedModelError(
                f"{name!r} has {kind.dimension} dimensions, and the limit of dm.KDE is "
                f"{MOST_SMOOTHED_DIMENSIONS}: beyond that, data are too sparse for a density "
                "estimate. Use density='auto' or 'rows'."
            )
    else:
        if not isinstance(option, str) or option not in ("auto", "empirical", "rows"):
            raise ValueError(
                "density must be one of 'auto', 'empirical', 'rows', dm.KDE(...) or "
                f"dm.DiscreteKernel(...); got {option!r}."
            )
        if option == "empirical" and not kind.discrete and not likelihood:
            raise ValueError(
                f"{name!r} is continuous, so it has no frequencies for density='empirical'. Use "
                "'auto' or dm.KDE. If it is a pm.CustomDist of counts, give it dtype='int64'."
            )
    return option


def estimate_density(
    table: Table,
    option: DensityOption,
    find_support: Callable[[], Support],
    *,
    is_discrete: bool,
    likelihood: bool,
) -> Density:
    """The estimate that `option` asks for. Plain frequencies need no support, which takes time."""
    if isinstance(option, DiscreteKernel):
        kernel = count_kernels.Kernel.chosen(table, option.kernel, option.bandwidth, option.arm)
        support = find_support()
        cells, refine = count_kernels.kernel_cells(
            table, support, kernel, smooth_model=option.smooth_model
        )
        return replace(
            _counted(table),
            cells=cells,
            impossible=table[~support.has_density_at(table.values)],
            refine=refine,
            name=repr(option),
            bandwidth=kernel.bandwidth,
            spread=partial(count_kernels.shares, table, support, kernel, cells),
        )

    is_exact = isinstance(option, str) and (option == "empirical" or likelihood)
    if is_exact and len(table) > MOST_CELLS:
        raise InvalidDataError(
            f"The data have {len(table):,} distinct values, and the limit without a kernel is "
            f"{MOST_CELLS:,}. Pass density=dm.KDE(), which bins them."
        )
    if is_discrete and (is_exact or (option == "auto" and not is_sparse(table))):
        return _counted(table)
    support, is_scalar = find_support(), table.values.ndim == 1
    if is_scalar and not is_smoothable(table, support).any():
        log_volume = support.log_volume(table.values, np.zeros(len(table)))
        cells = Cells.of(table, discrete=is_discrete, log_volume=log_volume)
        return replace(_counted(table), cells=cells, subsample=cells, support=support)
    data = ScalarKDE(table, support) if is_scalar else VectorKDE(table, support)
    if is_exact:
        return data.likelihood()
    if isinstance(data, ScalarKDE) and not isinstance(option, KDE):
        return data.piloted(option if isinstance(option, PilotKDE) else PilotKDE())
    kde = option if isinstance(option, KDE) else KDE("gaussian")
    return replace(data.kernel_estimate(kde), name=repr(kde))


def _counted(table: Table) -> Density:
    cells, few = Cells.of(table, discrete=True), table.thinned(_LARGEST_SUBSAMPLE)
    subsample = cells if few is table else Cells.of(few, discrete=True)
    if table.values.ndim > 1:
        return Density(
            cells, subsample, SpacePartitioner(Axes.of_counts(subsample.points).even, few)
        )
    return Density(
        cells, subsample, LinePartitioner(Axes.of_counts(subsample.points), subsample.mass)
    )
