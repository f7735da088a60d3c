"""The paper's kernels for counts, and their bandwidths."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from pymc_dm.arrays import Array, ragged_range
from pymc_dm.data.table import Table
from pymc_dm.density import quadrature
from pymc_dm.density.assembly import Smooth, assemble
from pymc_dm.density.cells import Cells, Refine, Sources
from pymc_dm.density.smoother import Matrix
from pymc_dm.density.support import Support
from pymc_dm.errors import InvalidDataError

KERNELS = ("triangular", "poisson", "binomial", "negative_binomial")
LONGEST_ARM = 100

_MOST_ENTRIES = 30_000_000
_LARGEST_SMOOTHED = 1e12
# The wide kernels' targets are every count up to `_DENSE ** 2`, and evenly spaced in the square
# root from there, which is still eight to a standard deviation.
_DENSE = 8
# The binomial kernel's mass this far below its target is under 1e-12.
_BINOMIAL_REACH = 15


def largest_bandwidth(name: str) -> float:
    return 1.0 if name == "binomial" else 100.0


@dataclass(frozen=True)
class Kernel:
    """``K(x | y)``: how much an observation x adds to the estimate at a target y."""

    name: str
    bandwidth: float
    arm: int

    @classmethod
    def chosen(cls, table: Table, name: str, bandwidth: str | float, arm: int) -> "Kernel":
        """The kernel with its bandwidth given, or set by a rule."""
        if bandwidth == "moment":
            return cls(name, _moment_bandwidth(table), arm)
        if bandwidth == "cv":
            candidates = np.geomspace(1e-3, 1 if name == "binomial" else 4, 25)
            kernels = [cls(name, float(each), arm) for each in candidates]
            return min(kernels, key=lambda kernel: _cross_validation(table, kernel))
        return cls(name, float(bandwidth), arm)

    def __call__(self, x: Array, y: Array) -> Array:
        c = self.bandwidth
        if self.name == "triangular":
            heights = 1 - (np.arange(self.arm + 1) / (self.arm + 1)) ** c
            return (1 - (np.abs(x - y) / (self.arm + 1)) ** c).clip(0) / (2 * heights.sum() - 1)
        if self.name == "poisson":
            return np.asarray(scipy.stats.poisson.pmf(x, y + c))
        if self.name == "binomial":
            return np.asarray(scipy.stats.binom.pmf(x, y + 1, (y + c) / (y + 1)))
        return np.asarray(scipy.stats.nbinom.pmf(x, y + 1, (y + 1) / (2 * y + 1 + c)))

    def covers(self, values: Array) -> Array:
        """A mask of the values that the kernel can spread."""
        return (np.abs(values) < _LARGEST_SMOOTHED) & ((values >= 0) | (self.name == "triangular"))

    def count_at(self, index: Array) -> Array:
        """The target with this index."""
        if not self._is_wide:
            return index.astype(float)
        return np.where(index < _DENSE**2, index, np.round(((index / _DENSE + _DENSE) / 2) ** 2))

    def index_of(self, values: Array) -> Array:
        """The index of the target at or about each value."""
        if self._is_wide:
            values = np.where(values < _DENSE**2, values, _DENSE * (2 * np.sqrt(values) - _DENSE))
        return np.floor(values).astype(np.int64)

    def windows(self, values: Array, *, of_targets: bool) -> tuple[Array, Array]:
        """The first and last index within reach of each observation, or else of each target."""
        if self.name == "triangular":
            return self.index_of(values - self.arm), self.index_of(values + self.arm)
        if self.name == "binomial":
            below, above = (1, _BINOMIAL_REACH) if of_targets else (_BINOMIAL_REACH, 1)
            return self.index_of((values - below).clip(0)), self.index_of(values + above)
        reach = (3.5 if self.name == "poisson" else 5) + self.bandwidth**0.5
        root = np.sqrt(values)
        return self.index_of((root - reach).clip(0) ** 2), self.index_of((root + reach) ** 2)

    def rows(self, values: Array) -> tuple[Array, Array, Matrix]:
        """The targets near some values, the counts that each stands for, and K times that."""
        row, index = _ranges(*self.windows(values, of_targets=True))
        indices, column = np.unique(index, return_inverse=True)
        targets = self.count_at(indices)
        stride = (self.count_at(indices + 1) - self.count_at(indices - 1)) / 2
        entries = self(values[row], targets[column]) * stride[column]
        shape = (len(values), len(targets))
        return targets, stride, sparse.csr_array((entries, (row, column)), shape=shape)

    @property
    def _is_wide(self) -> bool:
        return self.name in ("poisson", "negative_binomial")


def kernel_cells(
    table: Table, support: Support, kernel: Kernel, *, smooth_model: bool
) -> tuple[Cells, Refine | None]:
    """The kernel estimate, and a way to sum a smoothed model more finely."""
    is_smooth = _can_spread(kernel, support, table.values)
    if not is_smooth.any():
        return Cells.of(table, discrete=True), None
    mass = table.counts[is_smooth] / table.n_observations
    targets, stride, spread = kernel.rows(table.values[is_smooth].astype(float))
    kept = spread.T @ mass > 1e-200
    if not smooth_model:
        kept &= support.has_density_at(targets)
    targets, stride, spread = targets[kept].astype(np.int64), stride[kept], spread[:, kept]

    if not smooth_model:
        sources = Sources(mass, spread * (mass.sum() / (spread.T @ mass).sum()))
        smooth = Smooth(targets, sources, targets, np.log(stride), None)
        return assemble(table, ~is_smooth, support, smooth), None

    # Each value hands out exactly its own mass, whether it is the data's or the model's.
    sources = Sources(mass, _normalised(spread))

    def cells(parts: int) -> Cells:
        points, weights = _model_points(kernel, targets, support, parts)
        matrix = _onto_targets(kernel, points, targets).T.tocsr()
        matrix.eliminate_zeros()
        smooth = Smooth(targets, sources, points.astype(np.int64), np.log(weights), matrix)
        return assemble(table, ~is_smooth, support, smooth)

    def refine(done: int, current: Cells, log_mass: Array) -> Cells | None:
        return cells(3 ** (done + 1)) if done < 3 and current.log_volume.any() else None

    return cells(1), refine


def shares(table: Table, support: Support, kernel: Kernel, cells: Cells, values: Array) -> Matrix:
    """(value, cell): how the kernel spreads any values over the cells that it made."""
    smooth = table[_can_spread(kernel, support, table.values)]
    targets, mass = (each[len(table) - len(smooth) :] for each in (cells.values, cells.mass))
    inside = _can_spread(kernel, support, values)
    values = np.where(inside, values, 0)
    rows = _onto_targets(kernel, values, targets)
    if cells.smoother is None:
        # The paper's estimate is normalised as a whole. So a value hands out more or less than
        # its own mass, and the difference comes from all the cells in proportion.
        total, kept = _handed_out(kernel, support, values)
        usual = np.average(_handed_out(kernel, support, smooth.values)[1], weights=smooth.counts)
        rows = rows.multiply(total[:, None] / usual) + np.outer(1 - kept / usual, mass / mass.sum())
    return sparse.csr_array(sparse.csr_array(rows).multiply(inside[:, None]))


def _handed_out(kernel: Kernel, support: Support, values: Array) -> tuple[Array, Array]:
    """Each value's kernel summed over all targets, and over those that the model can produce."""
    targets, _, rows = kernel.rows(values.astype(float))
    return rows.sum(axis=1), rows @ support.has_density_at(targets).astype(float)


def _can_spread(kernel: Kernel, support: Support, values: Array) -> Array:
    return kernel.covers(values) & support.has_density_at(values)


def _onto_targets(kernel: Kernel, values: Array, targets: Array) -> Matrix:
    """(value, target): the share of each value's mass that lands on each of these targets."""
    reached, _, rows = kernel.rows(values.astype(float))
    place = np.searchsorted(reached, targets).clip(max=len(reached) - 1)
    return sparse.csr_array(_normalised(rows)[:, place].multiply(reached[place] == targets))


def _model_points(
    kernel: Kernel, targets: Array, support: Support, parts: int
) -> tuple[Array, Array]:
    """Counts and weights that sum the model over all that can reach the targets."""
    first, last = kernel.windows(targets.astype(float), of_targets=False)
    # Blocks of this many indices are short enough for one rule.
    blocks = np.unique(_ranges((first - 1) // 8, (last + 1) // 8)[1])
    ends = np.union1d(blocks, blocks + 1)
    bounds = np.array(support.edges)
    breaks = quadrature.graded(bounds, np.sqrt(np.abs(bounds)), discrete=True)
    wanted = np.isin(ends[:-1], blocks)
    start, stop, _ = quadrature.pieces(kernel.count_at(8 * ends) - 0.5, wanted, breaks, parts)
    points, weights, _ = quadrature.sum_rule(start, stop)
    kept = _can_spread(kernel, support, points)
    return points[kept], weights[kept]


def _normalised(rows: Matrix) -> Matrix:
    return sparse.csr_array(rows.multiply(1 / rows.sum(axis=1)[:, None]))


def _ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """Every whole number from each first to its last, and which range it is from."""
    sizes = last - first + 1
    if sizes.sum() > _MOST_ENTRIES:
        raise InvalidDataError(
            "These counts have too many distinct values for a DiscreteKernel. Use density='auto'."
        )
    owner, step = ragged_range(sizes)
    return owner, first[owner] + step


def _moment_bandwidth(table: Table) -> float:
    values, weights = table.values.astype(float), table.counts
    low, high = np.quantile(values, [0.1, 0.9], weights=weights, method="inverted_cdf")
    variance = float(np.cov(values.clip(low, high), aweights=weights, ddof=0))
    return min(0.5, (max(variance, 0.01) / table.n_observations) ** 0.5)


def _papers_estimate(table: Table, kernel: Kernel) -> tuple[Array, Array, Array, float]:
    """Targets, strides, the estimate at each target, and the total that it was divided by."""
    targets, stride, rows = kernel.rows(table.values.astype(float))
    mass = rows.T @ (table.counts / table.n_observations)
    kept = targets >= min(table.values[0], 0)
    total = float(mass[kept].sum())
    return targets[kept], stride[kept], (mass / stride)[kept] / total, total


def _cross_validation(table: Table, kernel: Kernel) -> float:
    """The integrated squared error, less a constant, estimated by leaving each value out."""
    table = table[kernel.covers(table.values)]
    n = table.n_observations
    if n < 2:
        return kernel.bandwidth
    targets, stride, estimate, total = _papers_estimate(table, kernel)
    values = table.values.astype(float)
    others = (n * np.interp(values, targets, estimate) - kernel(values, values) / total) / (n - 1)
    return float(stride @ estimate**2 - 2 * table.counts @ others / n)


def integrated_squared_error(table: Table, kernel: Kernel, pmf: Callable[[Array], Array]) -> float:
    """The sum of squared differences between the paper's estimate and a mass function."""
    if table.values[0] < 0 or table.values[-1] >= _LARGEST_SMOOTHED:
        raise InvalidDataError(f"The counts must be from 0 to {_LARGEST_SMOOTHED:g}.")
    targets, stride, estimate, _ = _papers_estimate(table, kernel)
    for size in 4 ** np.arange(4, 13):
        truth = np.asarray(pmf(np.arange(size)), dtype=float)
        if abs(truth.sum() - 1) < 1e-6:
            cross = estimate * (estimate - 2 * np.asarray(pmf(targets.astype(np.int64))))
            return float(stride @ cross + truth @ truth)
    raise ValueError(f"pmf must sum to 1 over 0, 1, 2...; it sums to {truth.sum():.6g}.")
