"""The uniform layer of noise that best explains the rows which a fit ignores."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.table import Table
from pymc_dm.objective.score import USUAL_FLOOR
from pymc_dm.solver.measures import Measures

# The layer covers the ignored rows, less each of these shares of the farthest.
_TRIMS = (0.0, 0.01, 0.05, 0.2, 0.5)
_EM_STEPS = 4
# With fewer rows than this, or a smaller share, noise under the components does not matter.
_FEWEST_ROWS, _LEAST_SHARE = 6, 0.02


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

    @classmethod
    def best(cls, table: Table, measures: Measures, log_f: Array, is_ignored: Array) -> "Noise":
        """The box and the share that give the highest score, beside a fit with the density f."""
        background, mass = measures.background, table.counts / table.n_observations
        log_f, least = np.nan_to_num(log_f, nan=LOG_ZERO), min(float(mass @ is_ignored), 0.99)
        log_own, cap = (np.log(USUAL_FLOOR.c) + each for each in background[:2])
        nowhere = np.zeros(0)
        best, highest = cls(least, np.full(len(mass), -np.inf), nowhere, nowhere), -np.inf
        values = table.values.reshape(len(table), -1).astype(float).clip(-1e300, 1e300)
        step = np.where(background.step > 0, background.step, 1.0)
        for low, high in _boxes(table, values, is_ignored & ~measures.is_atom, ~is_ignored):
            is_inside = ((low <= values) & (values <= high)).all(axis=1) & ~measures.is_atom
            log_volume = np.log(high - low + step).sum()
            outside = float(mass @ (is_ignored & ~is_inside))
            share = own = least - outside
            for done in range(_EM_STEPS + 1):
                own, share = share, min(share + outside, 0.99)
                level = np.log(own) - log_volume
                log_noise = np.where(is_inside, np.minimum(level, cap), -np.inf)
                log_all = np.logaddexp(np.logaddexp(log_f + np.log1p(-share), log_noise), log_own)
                if done < _EM_STEPS:
                    # Noise under the components is not ignored, but is noise all the same.
                    share = (
                        least - outside + float(mass @ (np.exp(log_noise - log_all) * ~is_ignored))
                    )
            if (value := float(mass @ log_all)) > highest:
                is_many = least - outside >= max(
                    _LEAST_SHARE, _FEWEST_ROWS / table.n_observations, own / 3
                )
                is_thin = level < cap[is_inside].max() + np.log(3)
                ends = low - step / 2, high + step / 2
                best, highest = cls(share, log_noise, *ends, own * (is_many and is_thin)), value
        return best


def _boxes(
    table: Table, values: Array, is_ignored: Array, is_kept: Array
) -> Iterator[tuple[Array, Array]]:
    """Boxes around the ignored values but the farthest, and around any kept numbers too."""
    if not len(ignored := values[is_ignored]):
        return
    centre, spread = table.centre_and_spread()
    ignored = ignored[np.argsort(np.abs((ignored - centre) / spread).max(axis=1))]
    for size in {len(ignored) - int(np.ceil(trim * len(ignored))) for trim in _TRIMS} - {0}:
        yield (low := ignored[:size].min(axis=0)), (high := ignored[:size].max(axis=0))
        if values.shape[1] == 1 and is_kept.any():
            wider = np.minimum(low, values[is_kept].min()), np.maximum(high, values[is_kept].max())
            if wider != (low, high):
                yield wider
