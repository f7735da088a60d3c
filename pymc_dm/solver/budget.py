"""How much work a search may do."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array

# Random points near the best, for a mixture whose inner components no partition reaches.
PERTURBATIONS = 6
# Where each start needs a quadrature of its own, only this many of the most promising are run.
COSTLY_STARTS = 3
# However few starts are asked for, they are the best of at least this many partitions.
FEWEST_PARTITIONS = 4
# Each of this many of the largest groups gives one start its values of the shared parameters.
LARGEST_GROUPS = 3
# How often the groups' own parameters are fitted again to the shared ones.
REPAIR_ROUNDS = 3
# A collapse has no minimum to reach, so its run gets this many iterations.
COLLAPSED_ITERATIONS = 80
# Under a guess at the noise, a start climbs for this many iterations, or until two of them raise
# the log-likelihood by less than this.
BRIEF_STEPS, BRIEF_GAIN = 12, 0.01
# How many ends under each guess are climbed with noise of their own, and how many without any.
ENDS_A_GUESS, PLAIN_CLIMBS = 3, 1
# The most rounds of fitting the noise and then the model, the iterations in each, and the gain in
# log-likelihood that ends them.
CLIMB_ROUNDS, CLIMB_STEPS, CLIMB_GAIN = 12, 50, 0.02
# How many of the lowest distinct minima of D have their evidence taken.
ASSESSED_MINIMA = 6
# A fit explains all rows if it keeps this share of them.
NEARLY_ALL = 0.98


def is_outdone(lead: float, best: Array, other: Array, n: int, n_coordinates: int) -> bool:
    """Whether an end is only a far worse fit to the rows of the best, which explains them all.

    `lead` is the gap in log-likelihood, and the arrays count the observations that each keeps at
    each value. `n_coordinates` is what one component adds.
    """
    has_same_rows = best.sum() > NEARLY_ALL * n and (best - other)[other < best / 2].sum() < 3
    return bool(has_same_rows and n_coordinates and lead > 1.5 * n_coordinates * np.log(n))


class Budget(NamedTuple):
    """The limits of one search."""

    tol: float = 0.0
    maxiter: int = 1000
    # None for as many starts as the model calls for.
    starts: int | None = None
    # The iterations that each start gets, and how many of them may be finished.
    short_run: int = 40
    finished: int = 4
    # Whether the given starts are the only ones, and no pilot fit may move them.
    keeps_starts: bool = False
    # A short run ends once two steps lower D by less than this.
    settled: float = 1e-7
    # If only the value of D is wanted: stop once two steps lower n D by less than this.
    gain: float | None = None


# For each K in turn. A K with a component to spare can creep along a valley for ever. The gains
# are small beside the penalty for one parameter, log(n) / 2. Starts from K - 1 come on top.
EACH_K = Budget(maxiter=100, starts=4, short_run=5, finished=2, gain=0.003)
HOPELESS_K = EACH_K._replace(starts=1, gain=0.05)
