"""The E-step of the working models, for many starts at once."""

import numpy as np

from pymc_dm.arrays import Array


@np.errstate(over="ignore", under="ignore")
def expected_members(log_joint: Array, log_floor: Array, counts: Array) -> tuple[Array, Array]:
    """Each start's log-likelihood, and the observations that each component takes of each row.

    `log_joint` is log(pi_k h_k) by (start, component, row), and `log_floor` is the noise's.
    """
    top = np.maximum(log_joint.max(axis=1), log_floor)
    # Starts need few digits, and single precision is several times as quick. It also gives a far
    # row a share of exactly zero, so that its square cannot count.
    terms = np.subtract(log_joint, top[:, None], out=np.empty(log_joint.shape, np.float32))
    total = np.exp(terms, out=terms).sum(axis=1) + np.exp((log_floor - top).astype(np.float32))
    return (top + np.log(total)) @ counts, terms * (counts / total)[:, None]
