"""A kernel on a line: linear binning on the edges of panels, then a moving average over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_dm.arrays import Array, ragged_range
from pymc_dm.density.scalar.bandwidth import Widths
from pymc_dm.density.smoother import Matrix

_MOST_PANELS = 500_000
# The kernel's bandwidth in panels. The two kernels of each kind have about the same variance.
_ADAPTIVE_SPAN = {"epanechnikov": 3.0, "gaussian": 1.26}
_FIXED_SPAN = {"epanechnikov": 8.0, "gaussian": 3.5}


@dataclass(frozen=True)
class Panels:
    """Edges that cover the neighbourhood of the data. One wide panel bridges each empty stretch."""

    edges: Array
    kernel: str
    span: float

    @classmethod
    def adaptive(cls, position: Array, widths: Widths, kernel: str) -> "Panels":
        """Panels of the given widths, around sorted positions."""
        span = _ADAPTIVE_SPAN[kernel]
        margin = _margin(kernel, span)

        def lead_in(end: float) -> list[float]:
            edges = [end]
            for _ in range(margin):
                edges.append(edges[-1] - float(widths(np.array(edges[-1]))))
            return edges[::-1]

        edges, empty = lead_in(position[0]), 0
        while True:
            following = np.searchsorted(position, edges[-1])
            if empty == margin:
                if following == len(position):
                    return cls(np.array(edges), kernel, span)
                if (ahead := lead_in(position[following]))[0] > edges[-1]:
                    edges += ahead
            edges.append(edges[-1] + float(widths(np.array(edges[-1]))))
            is_empty = following == len(position) or position[following] >= edges[-1]
            empty = empty + 1 if is_empty else 0

    @classmethod
    def fixed(cls, position: Array, bandwidth: float, kernel: str) -> "Panels":
        """Equal panels around sorted positions."""
        span = _FIXED_SPAN[kernel]
        margin, width = _margin(kernel, span), bandwidth / span
        first = np.flatnonzero(np.append(True, np.diff(position) > (2 * margin + 3) * width))
        start, stop = position[first], position[np.append(first[1:], len(position)) - 1]
        sizes = (stop - start) // width + 2 * margin + 2
        if sizes.sum() > _MOST_PANELS:
            raise ValueError(
                f"A bandwidth of {bandwidth:.3g} is so small for these data that it needs more "
                f"than {_MOST_PANELS:,} cells. Raise it, or use bandwidth='auto'."
            )
        owner, step = ragged_range(sizes.astype(int))
        return cls(start[owner] + width * (step - margin), kernel, span)

    @cached_property
    def taps(self) -> Array:
        """The kernel's weights on neighbouring edges."""
        radius = _radius(self.kernel, self.span)
        distance = np.arange(-radius, radius + 1) / self.span
        heights = np.exp(-(distance**2) / 2) if self.kernel == "gaussian" else 1 - distance**2
        return heights / heights.sum()

    @cached_property
    def averaging(self) -> Matrix:
        """(edge, edge): the moving average."""
        radius, size = len(self.taps) // 2, len(self.edges)
        offsets = np.arange(-radius, radius + 1)
        return sparse.diags_array(self.taps, offsets=offsets, shape=(size, size), format="csr")

    def locate(self, position: Array) -> tuple[Array, Array]:
        """Each position's panel, and how far across that it lies."""
        panel = np.searchsorted(self.edges, position, side="right") - 1
        return panel, self.fraction(position, panel)

    def locate_sorted(self, position: Array) -> tuple[Array, Array]:
        """The same for increasing positions, all within the edges, with no search for each."""
        sizes = np.diff(
            np.searchsorted(position, self.edges[1:-1]), prepend=0, append=len(position)
        )
        fraction = position - np.repeat(self.edges[:-1], sizes)
        fraction /= np.repeat(np.diff(self.edges), sizes)
        return np.repeat(np.arange(len(sizes)), sizes), fraction.clip(0, 1, out=fraction)

    def fraction(self, position: Array, panel: Array) -> Array:
        return np.clip((position - self.edges[panel]) / np.diff(self.edges)[panel], 0, 1)

    def binning(self, panel: Array, fraction: Array) -> Matrix:
        """(position, edge): the shares of the two edges on either side."""
        shares = np.stack([1 - fraction, fraction], axis=1).ravel()
        columns = np.stack([panel, panel + 1], axis=1).ravel()
        rows = np.arange(0, len(shares) + 1, 2)
        return sparse.csr_array((shares, columns, rows), shape=(len(panel), len(self.edges)))

    def summarise(self, panel: Array, fraction: Array, mass: Array) -> tuple[Array, Matrix]:
        """Two points for each occupied panel, with its data's mass, mean and variance.

        Returns their masses and their `binning`, which is all that g and V depend on.
        """
        first = np.flatnonzero(np.append(True, panel[1:] != panel[:-1]))
        total = np.add.reduceat(mass, first)
        moment = mass * fraction
        mean = np.add.reduceat(moment, first) / total
        moment *= fraction
        variance = (np.add.reduceat(moment, first) / total - mean**2).clip(0)
        # One point is at the panel's start, so that both stay inside it.
        other = np.divide(mean**2 + variance, mean, out=np.zeros_like(mean), where=mean > 0)
        share = np.divide(mean, other, out=np.zeros_like(mean), where=other > 0).clip(0, 1)
        masses = np.concatenate([total * (1 - share), total * share])
        fractions = np.concatenate([np.zeros_like(other), other.clip(0, 1)])
        return masses, self.binning(np.tile(panel[first], 2), fractions)


def _radius(kernel: str, span: float) -> int:
    return int(4 * span) if kernel == "gaussian" else int(np.ceil(span)) - 1


def _margin(kernel: str, span: float) -> int:
    """The panels needed beyond the data: those whose mass can reach a cell that the data reach."""
    return 2 * _radius(kernel, span) + 2


def cross_validated(position: Array, mass: Array, candidates: Array, kernel: str) -> float:
    """The fixed bandwidth with the least estimated integrated squared error."""

    def score(bandwidth: float) -> float:
        try:
            panels = Panels.fixed(position, bandwidth, kernel)
        except ValueError:
            return np.inf
        panel, fraction = panels.locate(position)
        weights, binning = panels.summarise(panel, fraction, mass)
        binned = binning.T @ weights
        smooth = panels.averaging @ binned
        centre, beside = panels.taps[len(panels.taps) // 2 :][:2]
        # A value is left out with all its ties, which would otherwise drive the bandwidth to 0.
        own = mass**2 @ (centre - 2 * fraction * (1 - fraction) * (centre - beside))
        others = (binned @ smooth - own) / max(mass.sum() ** 2 - mass @ mass, 1e-300)
        return float(smooth @ smooth / mass.sum() ** 2 - 2 * others) / bandwidth

    return float(min(candidates, key=score))
