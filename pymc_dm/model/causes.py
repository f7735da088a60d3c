"""Finds out why a distribution differs between observations, where covariates do not explain it."""

import math

from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.graph.traversal import ancestors

from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.model.kind import DataKind
from pymc_dm.model.latent import label_length, not_a_label
from pymc_dm.model.observations import current_value, data_source
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.scope import Observed, is_time_series

# With no more rows than this, a variable can be as long as the data by chance.
_FEW_ROWS = 9


def check_latent_values(observed: Observed, parameters: Parameters) -> None:
    """Refuse a free variable that has a value for each row, or that is a process."""
    used = set(ancestors([observed.distribution], blockers=parameters.variables))
    for variable, shape in zip(parameters.variables, parameters.shapes, strict=True):
        if variable in used and is_time_series(variable):
            raise UnsupportedModelError(
                f"{variable.name!r} is a latent time series, which ties the observations of "
                f"{observed.name!r} together. Write its effect as a function of covariates, such "
                "as a trend or lagged values."
            )
        if variable in used and observed.n_rows in shape and observed.n_rows > _FEW_ROWS:
            raise UnsupportedModelError(
                f"{variable.name!r} has a latent value for each observation of {observed.name!r}. "
                "It is integrated out only if its entries are independent, each sets the "
                "parameters of its own observation alone, and `observed` has no gaps. If they make "
                "a process, such as a random walk, write its effect as a function of covariates, "
                "such as a trend or a spline."
            )


def why_it_varies(
    observed: Observed, kind: DataKind, parameters: Parameters
) -> UnsupportedModelError:
    """The error for a distribution that cannot be computed for one observation alone."""
    name, model = observed.name, parameters.model
    if observed.label is not None and label_length(observed.label, parameters) != observed.n_rows:
        return not_a_label(observed.label)
    shape = current_value(data_source(model, observed.variable)).shape
    used = set(ancestors([observed.distribution], blockers=parameters.variables))
    values = parameters.constrain(parameters.initial_vector())
    arrays = dict(zip(parameters.variables, values, strict=True))
    arrays |= {each: current_value(each) for each in model.data_vars}
    shapes = [f"{e.name!r} has shape {v.shape}" for e, v in arrays.items() if e in used and v.ndim]
    here = f"Here {listing([f'the data have shape {shape}', *shapes])}."
    if kind.dimension is None and math.prod(shape[1:]) > 1:
        return UnsupportedModelError(
            f"{name!r} is a table of numbers whose parameters differ between its columns. Observe "
            f"one long column, and index the parameters by labels, as in `lam[column]`. {here}"
        )
    custom = CustomDistRV | CustomSymbolicDistRV
    if any(each.owner and isinstance(each.owner.op, custom) for each in used):
        here += (
            " A pm.CustomDist must give one log-probability for each observation, not their sum, "
            "and take each covariate as a parameter. Pass counts of rows as `frequencies`, and "
            "sampling weights as `weights`."
        )
    return UnsupportedModelError(
        f"The distribution of {name!r} cannot be computed for one observation alone: its weights "
        "or parameters depend on the observation's position, or their shapes do not match the "
        "data or the components. Write what differs between observations with arrays that have "
        f"an entry for each, as in `a + b * x` or `lam[group]`. {here}"
    )
