"""The public settings of the density estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_dm.arguments import finite_number, one_of, true_or_false, whole_number
from pymc_dm.arrays import Array
from pymc_dm.data.sample import check_sample
from pymc_dm.data.table import tabulate
from pymc_dm.density import count_kernels
from pymc_dm.model.kind import DataKind


@dataclass(frozen=True)
class KDE:
    """A kernel density estimate, for continuous data or widely spread counts.

    Parameters
    ----------
    kernel : {"epanechnikov", "gaussian"}
    bandwidth : "auto", "cv" or float
        ``"auto"`` varies with position, and follows the scale of the nearest cluster of data.
        ``"cv"`` is one bandwidth, by least-squares cross-validation. A number is the Epanechnikov
        kernel's radius or the Gaussian's standard deviation. It is on the log scale for a model
        with one bound, and on the logit scale for one with two.
    smooth_model : bool
        Whether to smooth the model by the same kernel, which removes the kernel's bias.
        False gives the paper's estimator, whose spreads are too large.

    Examples
    --------
    >>> with pm.Model():
    ...     mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 10)
    ...     _ = pm.Normal("y", mu, sigma, observed=np.random.default_rng(0).normal(size=200))
    ...     idata = dm.fit(density=dm.KDE("gaussian", bandwidth=0.5))
    """

    kernel: str = "epanechnikov"
    bandwidth: str | float = "auto"
    smooth_model: bool = True

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, ("epanechnikov", "gaussian"))
        _check_shared(self, ("auto", "cv"))


@dataclass(frozen=True)
class PilotKDE:
    """What "auto" smooths numbers with: the usual kernel, as wide as a pilot fit's clusters ask."""

    # Each cluster's centre, sd and size. With none, the data alone decide until a pilot is found.
    clusters: tuple[tuple[float, ...], ...] = ()
    # The share and the two ends of each uniform layer of noise around the components, end to end.
    noise: tuple[float, ...] = ()
    # Whether the layers are uniform on the kernel's scale. In format version 2 they were not.
    is_noise_on_line: bool = True


@dataclass(frozen=True)
class DiscreteKernel:
    """One of the paper's kernel estimates for counts.

    Parameters
    ----------
    kernel : {"triangular", "poisson", "binomial", "negative_binomial"}
    bandwidth : "moment", "cv" or float
        ``"moment"`` is the standard error of the data's winsorised mean, and at most 1/2.
        ``"cv"`` is least-squares cross-validation. The binomial kernel takes at most 1.
    arm : int
        How far the triangular kernel reaches on each side.
    smooth_model : bool
        Whether to smooth the model by the same kernel, which removes the kernel's bias.
        False gives the paper's estimator.

    Examples
    --------
    >>> idata = dm.fit(model=model, density=dm.DiscreteKernel("triangular", "cv"))
    """

    kernel: str
    bandwidth: str | float = "moment"
    arm: int = 1
    smooth_model: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.kernel, str):
            name = self.kernel.lower().replace("-", "_").replace(" ", "_")
            object.__setattr__(self, "kernel", name)
        one_of("kernel", self.kernel, count_kernels.KERNELS)
        _check_shared(self, ("moment", "cv"))
        object.__setattr__(self, "arm", whole_number("arm", self.arm, 1))
        if self.arm > count_kernels.LONGEST_ARM:
            raise ValueError(
                f"arm can be at most {count_kernels.LONGEST_ARM}; use dm.KDE for more."
            )
        largest = count_kernels.largest_bandwidth(self.kernel)
        if isinstance(self.bandwidth, float) and self.bandwidth > largest:
            raise ValueError(
                f"The {self.kernel} kernel's bandwidth can be at most {largest:g}; "
                f"got {self.bandwidth:g}."
            )

    def integrated_squared_error(
        self, data: Any, pmf: Callable[[Array], Array], *, frequencies: Any = None
    ) -> float:
        """Return ``sum((g(y) - pmf(y))**2)`` over y = 0, 1, 2..., for the paper's estimate g.

        Parameters
        ----------
        data : array_like
            Counts, none of them negative.
        pmf : callable
            Maps an array of counts to their probabilities under the true or a fitted model.
        frequencies : array_like, optional
            How many times each value was seen.

        Examples
        --------
        >>> from scipy import stats
        >>> kernel = dm.DiscreteKernel("triangular", 0.1)
        >>> kernel.integrated_squared_error([2, 3, 3, 5], stats.poisson(3).pmf) < 0.2
        True
        """
        table = tabulate(check_sample("data", data, frequencies, DataKind(discrete=True)))
        with np.errstate(all="ignore"):
            kernel = count_kernels.Kernel.chosen(table, self.kernel, self.bandwidth, self.arm)
            return count_kernels.integrated_squared_error(table, kernel, pmf)


def _check_shared(options: KDE | DiscreteKernel, rules: tuple[str, ...]) -> None:
    if isinstance(options.bandwidth, str):
        one_of("bandwidth, unless a number,", options.bandwidth, rules)
    elif finite_number("bandwidth", options.bandwidth) > 0:
        object.__setattr__(options, "bandwidth", float(options.bandwidth))
    else:
        raise ValueError(f"bandwidth must be positive; got {options.bandwidth}.")
    object.__setattr__(options, "smooth_model", true_or_false("smooth_model", options.smooth_model))
