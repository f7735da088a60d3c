"""The uniform layer of noise that best explains the rows which a fit ignores."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array, slices
from pymc_dm.data.table import Table
from pymc_dm.objective.score import USUAL_FLOOR
from pymc_dm.solver.measures import Measures

# The layer covers the ignored rows, less each of these shares of the farthest.
_TRIMS = (0.0, 0.01, 0.05, 0.2, 0.5)
_EM_STEPS, _MANY_ROWS, _ENOUGH_ROWS = 5, 100, 1000
# The middle half of a layer's ignored rows spans at least this share of it.
_SCATTERED = 0.12
# With fewer rows than this, or a smaller share, noise under the components does not matter.
_FEWEST_ROWS, _LEAST_SHARE = 5.5, 0.02


class Noise(NamedTuple):
    """A share of the data, spread evenly over a box, but no denser than the score's floor.

    With it a component earns nothing for spreading over noise, and yet a thin class that is not
    uniform earns what the likelihood would give it.
    """

    share: float
    # At each of the table's rows.
    log_density: Array
    low: Array
    high: Array
    # The share inside the box, if that is many scattered rows and so thin as to need no cap.
    layer_share: float = 0.0
    # What S owes if the box is small and far from the data, and so is more like a class than noise.
    charge: float = 0.0

    @classmethod
    def best(cls, table: Table, measures: Measures, log_f: Array, is_ignored: Array) -> "Noise":
        """The box and the share that give the highest score, beside a fit with the density f."""
        background, n = measures.background, table.n_observations
        least = min(int(table.counts @ is_ignored) / n, 0.99)
        nowhere = np.zeros(0)
        best, highest = cls(least, np.full(len(table), -np.inf), nowhere, nowhere), -np.inf
        if not (is_ignored & ~measures.is_atom).any():
            return best
        step, top = np.where(background.step > 0, background.step, 1.0), -np.inf
        all_values = table.values.reshape(len(table), -1).astype(float).clip(-1e300, 1e300)
        rows, mass = _standing_for_all(table.counts / n, is_ignored)
        values, is_ignored, is_atom = all_values[rows], is_ignored[rows], measures.is_atom[rows]
        log_f = np.nan_to_num(log_f[rows], nan=LOG_ZERO)
        log_own, cap = (np.log(USUAL_FLOOR.c) + each[rows] for each in background[:2])
        for low, high in _boxes(table, values, is_ignored & ~is_atom, ~is_ignored):
            is_inside = _is_within(values, low, high) & ~is_atom
            log_volume = np.log(high - low + step).sum()
            is_layered = is_ignored & is_inside
            own, outside = float(mass @ is_layered), float(mass @ (is_ignored & ~is_inside))
            for _ in range(_EM_STEPS):
                share, level = min(own + outside, 0.99), np.log(own) - log_volume
                log_noise = np.where(is_inside, np.minimum(level, cap), -np.inf)
                log_all = np.logaddexp(np.logaddexp(log_f + np.log1p(-share), log_noise), log_own)
                # A tie is no part of the layer, and noise under the components is.
                members = mass * np.exp(log_noise - log_all)
                seen = float(members @ is_layered)
                own, outside = float(members.sum()), least - seen
            if (value := float(mass @ log_all)) > highest:
                is_many = seen >= max(_LEAST_SHARE, _FEWEST_ROWS / n, own / 3)
                is_thin = level < cap[is_inside].max() + np.log(3)
                quartiles = np.quantile(values[is_layered, 0], [0.25, 0.75])
                is_many &= np.ptp(quartiles) > _SCATTERED * (high - low)[0]
                ends = low - step / 2, high + step / 2
                span = np.ptp(
                    [*ends, *values[~is_ignored][[0, -1] if least < 0.99 else []]], axis=0
                )
                lumpiness = np.clip(np.log(span[0] / 2) - log_volume, 0, 1) * (len(span) == 1)
                charge = lumpiness * seen * n * (level < cap[is_inside].max())
                best = cls(share, best.log_density, *ends, own * (is_many and is_thin), charge)
                highest, top, box = value, level, (low, high)
        if highest == -np.inf:
            return best
        is_inside = _is_within(all_values, *box) & ~measures.is_atom
        height = np.minimum(top, np.log(USUAL_FLOOR.c) + background.log_floor)
        return best._replace(log_density=np.where(is_inside, height, -np.inf))


def _is_within(values: Array, low: Array, high: Array) -> Array:
    return np.asarray(((low <= values) & (values <= high)).all(axis=1))


def _standing_for_all(mass: Array, is_ignored: Array) -> tuple[Array, Array]:
    """Enough of the kept rows and of the ignored ones, the two ends among them, with masses."""
    found = mass.copy()
    for own in map(np.flatnonzero, (is_ignored, ~is_ignored)):
        if len(inner := own[1:-1]) > 2 * _ENOUGH_ROWS:
            middle, totals = slices(mass[inner], mass[inner], _ENOUGH_ROWS)
            found[inner] = np.bincount(middle, totals, len(inner))
    return (rows := np.flatnonzero(found)), found[rows]


def _boxes(
    table: Table, values: Array, is_ignored: Array, is_kept: Array
) -> Iterable[tuple[Array, Array]]:
    """Boxes around the ignored values but the farthest, and around any kept numbers too."""
    if not len(ignored := values[is_ignored]):
        return []
    centre, spread = table.centre_and_spread()
    ignored = ignored[np.argsort(np.abs((ignored - centre) / spread).max(axis=1))]
    cuts = sorted({int(np.ceil(trim * len(ignored))) for trim in _TRIMS} - {len(ignored)})
    # Far rows are also tried without the stray tails, which would draw the layer over the data.
    near_cuts = cuts[1:-1] if len(ignored) >= _MANY_ROWS else cuts[-2:-1]
    boxes = []
    for inside in (
        *(ignored[: len(ignored) - cut] for cut in cuts),
        *(ignored[cut:] for cut in near_cuts if cut),
    ):
        boxes.append((low := inside.min(axis=0), high := inside.max(axis=0)))
        if values.shape[1] == 1 and is_kept.any():
            kept = values[is_kept]
            boxes.append((np.minimum(low, kept.min()), np.maximum(high, kept.max())))
    return {np.append(*each).tobytes(): each for each in boxes}.values()
