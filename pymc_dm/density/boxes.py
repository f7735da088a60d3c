"""The uniform boxes of which the noise is a mixture, and the scale on which they are uniform."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table, median
from pymc_dm.density.support import Support

# Each nested box reaches this many times less far than the last.
_NARROWER = 3.0
# A row is far if its log-density is this much below the median row's: 5.5 sd for a normal.
_FAR = 15.0
# A code value is this many times as common as the values beside it.
_SPIKE, _MOST_SPIKES = 5, 3


class Line(NamedTuple):
    """Some rows, on the log scale if they are positive and on the logit scale if bounded."""

    # (row, entry)
    position: Array
    # A density on the line is the model's, times the exponential of this.
    log_stretch: Array
    counts: Array
    # A mask of the rows at a point mass of a continuous model, such as a censoring bound.
    is_atom: Array
    # The width that one value stands for in each entry: 1 for counts, and else 0.
    step: float

    @classmethod
    def of(cls, values: Array, counts: Array, is_atom: Array, support: Support) -> "Line":
        values = values.reshape(len(values), -1).astype(float, order="F").clip(-1e300, 1e300)
        # The last entry of a composition adds no volume.
        values = values if support.total is None else values[:, :-1]
        position = support.to_line(values)
        low, high = -np.inf, np.inf
        if not (is_finite := np.isfinite(position)).all():
            inside = position[is_finite]
            low, high = (inside.min(), inside.max()) if inside.size else (0.0, 0.0)
            # A bound that is a possible value stands beside the others, and an impossible one far
            # away.
            gap = np.where(np.isin(values, support.closed), 0, 100 * (high - low + 1))
            ends = np.where(values <= support.lower, low - gap, high + gap)
            position = np.where(is_finite, position, ends)
        log_stretch = support.log_stretch(position.clip(low, high)).sum(axis=1)
        return cls(
            position, np.where(is_atom, 0, log_stretch), counts, is_atom, 1 * support.discrete
        )

    def median(self, by_row: Array) -> Array:
        """The median observation's value, point masses apart."""
        counts = self.counts * ~self.is_atom
        if counts.min() == counts.max():
            # np.median asks for both middle values at once, which is several times slower.
            n = len(by_row)
            split = np.partition(by_row, n // 2, axis=0)
            return np.asarray(split[: (n + 1) // 2].max(axis=0) / 2 + split[n // 2] / 2)
        columns = by_row.reshape(len(by_row), -1).T
        return np.reshape([median(each, counts) for each in columns], by_row.shape[1:])


class Box(NamedTuple):
    """A uniform distribution between two ends in each entry."""

    low: Array
    high: Array
    log_height: float
    # Whether the ends bound the residuals from each row's centre, and not the values themselves.
    is_nested: bool
    # Whether it is uniform on the plain scale, and not on the line.
    is_plain: bool = False

    def holds(self, position: Array, residual: Array) -> Array:
        placed = residual if self.is_nested else position
        return np.asarray(((self.low <= placed) & (placed <= self.high)).all(axis=1))


def nested_boxes(
    line: Line, residual: Array, log_widest_cap: float, log_cap: float
) -> Iterator[Box]:
    """Boxes on ever narrower ranges of the residuals, until one is as dense as `log_cap` allows."""
    offsets = np.abs(residual - line.median(residual))
    unit = line.median(offsets) + line.step + 1e-9 * offsets.mean(axis=0).clip(max=1) + 1e-300
    distance = np.where(line.is_atom, np.inf, (offsets / unit).clip(max=1e300).max(axis=1))
    is_inside = ~line.is_atom
    half, cap = line.counts @ is_inside / 2, log_widest_cap
    while line.counts @ is_inside > half:
        low, high = ends_of(residual, is_inside)
        least, most = ends_of(line.position, is_inside)
        log_height = -_log_volume(np.minimum(high - low, most - least), line)
        yield Box(low, high, min(log_height, cap), is_nested=True)
        if log_height >= log_cap:
            return
        is_inside, cap = distance < distance[is_inside].max() / _NARROWER, log_cap


def ends_of(columns: Array, is_used: Array) -> tuple[Array, Array]:
    """Each column's least and greatest value in the masked rows."""
    ends = np.array([(own.min(), own.max()) for own in (each[is_used] for each in columns.T)])
    return ends[:, 0], ends[:, 1]


def far_box(line: Line, log_f: Array, log_median: float, log_cap: float) -> Iterator[Box]:
    """A box around the far rows, if they stand on one side."""
    is_far = (log_f < log_median - _FAR) & ~line.is_atom
    if line.counts[is_far].sum() >= 3:
        low, high = ends_of(line.position, is_far)
        box = Box(low, high, min(-_log_volume(high - low, line), log_cap), is_nested=False)
        if line.counts @ box.holds(line.position, line.position) < line.counts.sum() / 2:
            yield box


def plain_box(table: Table, line: Line) -> list[Box]:
    """For positive numbers: errors may be spread evenly over the values, and not their logs."""
    is_inside = ~line.is_atom & (line.position[:, 0] == line.log_stretch)
    if not line.log_stretch.any() or len(np.unique(table.values[is_inside])) < 2:
        return []
    position, values = line.position[is_inside], table.values[is_inside]
    log_height = -float(np.log(np.ptp(values)))
    return [Box(position.min(axis=0), position.max(axis=0), log_height, False, is_plain=True)]


def spikes(table: Table, line: Line, rounding: float) -> list[Box]:
    """A point mass on each code value, which stands out from its neighbours.

    `rounding` is the step between the values, and `line` has the table's rows.
    """
    if table.values.ndim > 1 or table.is_binned or line.is_atom.all():
        return []
    rows = np.flatnonzero(~line.is_atom)
    values, first, place = np.unique(table.values[rows], return_index=True, return_inverse=True)
    counts, found = np.bincount(place, table.ties[rows]), list[Box]()
    for index in np.argsort(-counts)[: 10 * _MOST_SPIKES if len(values) > 2 else 0]:
        is_other = np.arange(len(values)) != index
        is_beside = np.abs(values - values[index]) < 1.5 * rounding
        is_beside[max(index - 1, 0) : index + 2] = True
        usual = max(counts[is_beside & is_other].max(), np.median(counts[is_other]))
        # Many zeros among counts are a property of the family, and not a code.
        is_code = not (line.step and values[index] == 0) and counts[index] < counts.sum() / 2
        if counts[index] < _SPIKE or len(found) == _MOST_SPIKES:
            break
        if is_code and counts[index] >= _SPIKE * (
            usual if line.step else max(usual, counts.mean())
        ):
            row = rows[first[index]]
            log_height = line.log_stretch[row] - np.log(rounding)
            found.append(Box(line.position[row], line.position[row], log_height, is_nested=False))
    return found


def _log_volume(widths: Array, line: Line) -> float:
    return float(np.log(widths + line.step + 1e-300).sum())
