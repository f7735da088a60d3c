"""Kernel estimates of data on a line, a half line or an interval, and of sparse counts."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table, median
from pymc_dm.density import quadrature
from pymc_dm.density.assembly import Smooth, assemble, exact_likelihood
from pymc_dm.density.background import heaping_step
from pymc_dm.density.cells import Cells, Density, Sources, as_points
from pymc_dm.density.options import KDE, PilotKDE
from pymc_dm.density.scalar.bandwidth import cluster_widths, pilot_clusters, pilot_widths
from pymc_dm.density.scalar.panels import Panels, cross_validated
from pymc_dm.density.scalar.partitions import Axes, LinePartitioner
from pymc_dm.density.support import Support

_MOST_REFINEMENTS = 3
# With more distinct values than this, the likelihood's starts are compared on the subsample.
_FEW_VALUES = 300


def is_smoothable(table: Table, support: Support) -> Array:
    """A mask of the values that a kernel can spread. Each of the others is a cell by itself."""
    largest = 1e15 if support.discrete else 1e290
    return support.has_density_at(table.values) & (np.abs(table.values) < largest)


class ScalarKDE:
    """One table on its unconstrained scale, with its clusters found."""

    def __init__(self, table: Table, support: Support) -> None:
        self._table, self._support = table, support
        self._is_smooth = is_smoothable(table, support)
        self._smooth = table if self._is_smooth.all() else table[self._is_smooth]
        self._position = _off_the_bounds(support.to_line(self._smooth.values))
        self._widths = cluster_widths(
            self._position, self._smooth.counts, discrete=support.discrete
        )
        self._usual = Panels.adaptive(self._position, self._widths, "epanechnikov")

    def piloted(self, option: PilotKDE) -> Density:
        """The estimate for a pilot's clusters, which can be made again for another pilot's."""
        panels, position = self._usual, self._position
        if option.clusters:
            at = self._line_position(self._smooth.thinned(64).values)
            step = heaping_step(self._smooth.values, self._smooth.ties)
            step = 0.0 if self._support.discrete and step <= 1 else step
            # Next to a bound, a step would span all of the line.
            heaping = step * np.exp(-self._support.log_stretch(at))
            heaping = np.where(self._support.log_stretch(at) == 0, heaping, heaping.clip(max=1))
            widths = pilot_widths(np.array(option.clusters), self._widths, at, heaping)
            panels = Panels.adaptive(position, widths, "epanechnikov")

        def after_pilot(values: Array, members: Array, noise: tuple[float, ...]) -> Density:
            is_smooth = is_smoothable(Table(values, members), self._support)
            origin, quartile = np.quantile(
                position, [0.5, 0.75], weights=self._smooth.counts, method="inverted_cdf"
            )
            at, unit = self._line_position(values[is_smooth]), quartile - origin or 1.0
            clusters = pilot_clusters(at, members[is_smooth], origin, unit)
            found = PilotKDE(tuple(map(tuple, clusters.tolist())), noise)
            return density if found == option else self.piloted(found)

        estimate = self._estimate(panels, np.ones(len(position), dtype=bool), KDE(), option)
        density: Density = replace(estimate, name=repr(KDE()), piloted=after_pilot, option=option)
        return density

    def kernel_estimate(self, options: KDE) -> Density:
        """The data's kernel estimate, with the map that smooths the model alike."""
        return self._estimate(*self._panels(options), options)

    def _estimate(
        self, panels: Panels, kept: Array, options: KDE, pilot: PilotKDE | None = None
    ) -> Density:
        if panels is self._usual:
            position, (masses, binning) = self._position, self._summary
        else:
            position, counts = self._position[kept], self._smooth.counts[kept]
            located = panels.locate_sorted(position)
            masses, binning = panels.summarise(*located, counts / self._table.n_observations)
        spread = binning @ panels.averaging
        occupied = np.flatnonzero(spread.T @ masses > 0)
        to_cells = panels.averaging if options.smooth_model else sparse.eye_array(spread.shape[1])
        to_cells = to_cells.tocsr()[occupied]
        feeds = to_cells.sum(axis=0) > 0

        is_spread = self._is_smooth.copy()
        is_spread[is_spread] = kept
        values = self._support.from_line(panels.edges[occupied])
        sources = Sources(masses, spread[:, occupied])

        def cells(parts: int) -> Cells:
            points, log_volume, shares = self._quadrature(panels, feeds[:-1] | feeds[1:], parts)
            smooth = Smooth(values, sources, points, log_volume, to_cells @ shares.T)
            found = assemble(self._table, ~is_spread, self._support, smooth)
            if pilot is None or not pilot.noise:
                return found
            share, level = sum(pilot.noise[::3]), self._noise_density(pilot, points)
            layer = to_cells @ shares.T @ (level * np.exp(log_volume.clip(max=700)))
            return replace(found, noise=(share, np.pad(layer, (len(found.mass) - len(layer), 0))))

        def refine(done: int, current: Cells, log_mass: Array) -> Cells | None:
            return cells(3 ** (done + 1)) if done < _MOST_REFINEMENTS else None

        def shares(values: Array) -> sparse.csr_array:
            at = self._support.to_line(values)
            at = np.where(np.isinf(at), at.clip(position[0], position[-1]), at)
            inside = self._support.has_density_at(values)
            inside &= (panels.edges[0] <= at) & (at < panels.edges[-1])
            binned = panels.binning(*panels.locate(np.where(inside, at, position[0])))
            return (sparse.diags_array(inside * 1.0) @ binned @ panels.averaging)[:, occupied]

        typical = median(np.diff(panels.edges)[binning.indices[::2]], masses)
        bandwidth = panels.span * typical
        return replace(self._density(cells(1)), refine=refine, bandwidth=bandwidth, spread=shares)

    def _noise_density(self, pilot: PilotKDE, points: Array) -> Array:
        support = self._support if pilot.is_noise_on_line else Support(self._support.discrete)
        shares, low, high = np.reshape(pilot.noise, (-1, 3)).T
        is_inside = (low <= points[:, None]) & (points[:, None] <= high)
        level = is_inside @ (shares / (support.to_line(high) - support.to_line(low)))
        stretch = np.exp(support.log_stretch(support.to_line(points)))
        return np.where(level > 0, level / stretch, 0)

    def likelihood(self) -> Density:
        """Cells on which Kullback-Leibler is the mean negative log-likelihood."""
        cells = self._unsmoothed(self._table)
        is_large = len(self._table) > _FEW_VALUES
        density = self._density(cells)
        return replace(density, rough=density.subsample if is_large else None)

    @cached_property
    def _located(self) -> tuple[Array, Array]:
        return self._usual.locate_sorted(self._position)

    @cached_property
    def _summary(self) -> tuple[Array, sparse.csr_array]:
        mass = self._smooth.counts / self._table.n_observations
        return self._usual.summarise(*self._located, mass)

    @cached_property
    def _log_pilot(self) -> Array:
        """The log of the usual estimate's density at its panels' edges."""
        masses, binning = self._summary
        edges = self._usual.edges
        width = np.log(np.gradient(edges)) + self._support.log_stretch(edges)
        return np.log(self._usual.averaging @ (binning.T @ masses) + 1e-300) - width

    def _line_position(self, values: Array) -> Array:
        """Where values lie on the line; those that are not smoothed go to the nearest that is."""
        nearest = np.searchsorted(self._smooth.values, values).clip(max=len(self._position) - 1)
        return self._position[nearest]

    def _unsmoothed(self, table: Table) -> Cells:
        log_density = np.interp(
            self._line_position(table.values), self._usual.edges, self._log_pilot
        )
        return exact_likelihood(table, self._support, log_density)

    def _density(self, cells: Cells) -> Density:
        return replace(self._for_starts, cells=cells)

    @cached_property
    def _for_starts(self) -> Density:
        """What every estimate of this table has in common."""
        panel, fraction = self._located
        group = halves = 2 * panel + (fraction > 0.5)
        if self._smooth is not self._table:
            group = -1 - np.arange(len(self._table))
            group[self._is_smooth] = halves
        subsample = self._table.grouped(group)
        position = self._line_position(subsample.values)
        # A value that is not smoothed stands apart from its neighbours.
        is_apart = ~is_smoothable(subsample, self._support)
        even = self._widths.evenly(position)
        even[1:] += 3 * np.cumsum(is_apart[1:] | is_apart[:-1])
        on_subsample = self._unsmoothed(subsample)
        others = self._table[np.flatnonzero(~self._is_smooth)]
        possible = self._support.has_density_at(others.values)
        return Density(
            on_subsample,
            on_subsample,
            LinePartitioner(Axes(position, even, even), on_subsample.mass, resolution=0.02),
            impossible=others[~possible & ~self._support.is_atom(others.values)],
            support=self._support,
        )

    def _panels(self, options: KDE) -> tuple[Panels, Array]:
        """The panels, and a mask of the values that they cover."""
        position, kernel = self._position, options.kernel
        if options.bandwidth == "auto":
            is_usual = kernel == self._usual.kernel
            panels = self._usual if is_usual else Panels.adaptive(position, self._widths, kernel)
            return panels, np.ones(len(position), dtype=bool)
        if options.bandwidth == "cv":
            typical = median(np.diff(self._usual.edges)[self._located[0]], self._smooth.counts)
            candidates = typical * (3 if kernel == "epanechnikov" else 1.26) * 1.2 ** np.r_[-10:8]
            kept = _resolved(position, candidates[0])
            mass = self._smooth.counts[kept] / self._table.n_observations
            bandwidth = cross_validated(position[kept], mass, candidates, kernel)
        else:
            bandwidth = float(options.bandwidth)
        kept = _resolved(position, bandwidth)
        return Panels.fixed(position[kept], bandwidth, kernel), kept

    def _quadrature(
        self, panels: Panels, wanted: Array, parts: int
    ) -> tuple[Array, Array, sparse.csr_array]:
        """Points for the model in the wanted panels, their log volumes, and their binning."""
        support = self._support
        edges = support.to_line(np.array(support.edges))
        edges = edges[np.isfinite(edges)]
        graded = quadrature.graded(edges, self._widths(edges), discrete=support.discrete)
        # A wide kernel still needs points close enough to see a narrow component.
        breaks = np.concatenate([graded, self._usual.edges])
        start, stop, panel = quadrature.pieces(panels.edges, wanted, breaks, parts)
        rule = quadrature.sum_rule if support.discrete else quadrature.integral_rule
        nodes, weights, piece = rule(start, stop)
        values = support.from_line(nodes)
        kept = support.has_density_at(values) & (weights > 0)
        nodes, panel = nodes[kept], panel[piece[kept]]
        return (
            as_points(values[kept], discrete=support.discrete),
            np.log(weights[kept]) + support.log_stretch(nodes),
            panels.binning(panel, panels.fraction(nodes, panel)),
        )


def _off_the_bounds(position: Array) -> Array:
    """Move values on a bound, which are at infinity, to where rounding would have found them."""
    if (is_finite := np.isfinite(position)).all():
        return position
    finite = position[is_finite]
    low, high = (finite[0], finite[-1]) if len(finite) else (0.0, 0.0)
    return np.clip(position, low - np.log(4), high + np.log(4))


def _resolved(position: Array, bandwidth: float) -> Array:
    """A mask of the positions at which floating point can tell the kernel's panels apart."""
    kept = np.abs(position) < 1e12 * bandwidth
    if 2 * kept.sum() < len(kept):
        raise ValueError(
            f"A bandwidth of {bandwidth:.3g} is below the precision of these data. Raise it."
        )
    return kept
