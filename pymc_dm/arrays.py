"""Array types and limits shared by every stage."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Point: TypeAlias = dict[str, Array]

EPS = float(np.finfo(float).eps)

# Stands in for log(0), so that a difference of two log-densities is never inf - inf.
LOG_ZERO = -1e300

# For a starting coordinate. PyMC treats a beta's shape of exactly 1 apart, with a wrong gradient.
NEARLY_ZERO = 4 * EPS
