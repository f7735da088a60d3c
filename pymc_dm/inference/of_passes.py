"""The covariance of a fit to rows on Dask, from the passes' sums and the sample's rare rows."""

import numpy as np

from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.godambe import LITTLE_INFORMATION, Godambe, sandwich
from pymc_dm.inference.leverage import corrected_variability, leverage
from pymc_dm.inference.scores import square_root
from pymc_dm.solver.passes import Passed

# A row with more leverage than this determines a coefficient alone.
_ALONE = 0.75


def covariance_of(pilot: Fitted, passed: Passed, *, is_likelihood: bool) -> Godambe:
    """As `godambe` gives it for rows in memory."""
    objective, at, sums, n = pilot.solution.objective, pilot.at, passed.sums, int(passed.sums.n)
    back = np.linalg.inv(at.scales.step(passed.basis))
    sensitivity, information, variability = (
        back.T @ each @ back / n
        for each in ((sums.curvature + sums.curvature.T) / 2, sums.information, sums.variability)
    )
    if objective.n_components == 1 and not pilot.godambe.flat.size:
        # As in `godambe`, for a row that alone determines a coefficient.
        information += LITTLE_INFORMATION * sensitivity
    found = sandwich(objective, at, sensitivity, information, variability)
    root, basis = found.root, square_root(found.inverse)[:, found.flat.shape[1] :]
    # The sample holds the rows of each rare level, and their leverage is measured among all rows.
    hats = leverage(objective, at, basis * np.sqrt(objective.n_observations / n))
    if hats.by_cell.max() > (_ALONE if is_likelihood else 0):
        terms = square_root(basis.T @ variability @ basis).T
        root = basis @ square_root(corrected_variability(terms, hats.by_direction, n))
    found = found._replace(root=root / np.sqrt(n)).from_axes(at.scales)
    return found._replace(
        scores=pilot.godambe.scores, mean_score_norm=pilot.godambe.mean_score_norm
    )
