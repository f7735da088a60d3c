"""Turns the `divergence` argument into the form that the objective uses."""

import numpy as np
import pytensor.tensor as pt

from pymc_dm.backends.functions import interpret
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.divergences.base import Divergence, LogForm
from pymc_dm.divergences.derived import DerivedForm
from pymc_dm.divergences.families import KL, NED, VNED, Hellinger, PowerDivergence

_NAMED: dict[str, type[Divergence]] = {"kl": KL, "hellinger": Hellinger, "ned": NED, "vned": VNED}


def as_divergence(divergence: object) -> Divergence:
    """Look a name up, or check an instance."""
    if isinstance(divergence, Divergence):
        return divergence
    if isinstance(divergence, str) and divergence in _NAMED:
        return _NAMED[divergence]()
    raise ValueError(
        f"divergence must be one of {', '.join(map(repr, _NAMED))}, or an instance of a "
        f"dm.Divergence such as dm.PowerDivergence(-0.3); got {divergence!r}."
    )


def log_form(divergence: Divergence) -> LogForm:
    """The closed form of a built-in, or one derived from the user's generator."""
    author = next(cls for cls in type(divergence).__mro__ if "generator" in vars(cls))
    # A subclass of a built-in that has its own generator must not inherit the closed form.
    if isinstance(divergence, LogForm) and "_terms" in vars(author):
        return divergence
    return DerivedForm(divergence)


def name_of(divergence: Divergence) -> str:
    """The name that a result records."""
    for name, cls in _NAMED.items():
        if type(divergence) is cls and divergence.empty_cell_weight is None:
            return name
    return repr(divergence)


def is_likelihood(divergence: Divergence) -> bool:
    """Whether minimising the divergence is plain maximum likelihood."""
    return (
        isinstance(divergence, PowerDivergence)
        and type(divergence).generator is PowerDivergence.generator
        and divergence.alpha == 0
        and divergence.empty_cell_weight in (None, 1)
    )


@builds_graphs
def signature(divergence: Divergence) -> str:
    """A few of the generator's values, which tell apart two divergences that print alike."""
    delta = pt.dvector("delta")
    (values,) = interpret([delta], [pt.as_tensor(divergence.generator(delta))])(
        np.array([-0.5, 1, 9])
    )
    return " ".join(f"{each:.9g}" for each in values)
