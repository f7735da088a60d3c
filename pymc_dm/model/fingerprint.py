"""A key that two models share only if reading them would give the same compiled model."""

from collections.abc import Hashable
from types import FunctionType
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.tensor import dscalar
from pytensor.tensor.random.type import RandomType

from pymc_dm.backends.structure import Structure, holds_user_code, is_library
from pymc_dm.model.observations import current_value, data_source, observed_variables, used_values

# A kept compiled model keeps its model's data alive.
_MOST_BYTES = 20_000_000
# What any Op with an inner graph holds. The graph itself is written down in its place.
_MACHINERY = {*vars(OpFromGraph([_x := dscalar()], [-_x])), "_fn"}


class _UnknowableError(Exception):
    """The user's own code can give another graph each time that it runs."""


def fingerprint(model: pm.Model, *settings: Any) -> Hashable | None:
    """The key, or None for a model or settings that should not be kept.

    It leaves out what a compiled model takes from the model at each fit: dims, coords, and observed
    values on which nothing else depends.
    """
    observed = observed_variables(model)
    groups = [model.free_RVs, observed, model.deterministics, model.potentials]
    record = _ModelStructure(model)
    try:
        record.spend(sum(current_value(each).nbytes for each in record.only_observed))
        parts = [[(each.name, each) for each in group] for group in groups] + [
            [(value.name, value) for value in model.value_vars],
            [model.rvs_to_values[each] for each in observed],
            [model.rvs_to_transforms[each] for each in model.free_RVs],
            [model.rvs_to_initial_values.get(each) for each in model.free_RVs],
        ]
        return record.value([parts, list(model.named_vars), settings]), record.entries
    except _UnknowableError:
        return None


class _ModelStructure(Structure):
    def __init__(self, model: pm.Model) -> None:
        super().__init__()
        self.only_observed = _only_observed(model)
        self._lengths, self._bytes = set(model.dim_lengths.values()), 0

    def op(self, op: Any) -> Hashable:
        if holds_user_code(op) or isinstance(op, CustomDistRV | CustomSymbolicDistRV):
            raise _UnknowableError
        if not isinstance(op, MeasurableOp):
            return super().op(op)
        if not isinstance(op, OpFromGraph):
            return op.__class__, self.value(vars(op))
        # Each mixture, truncation or compound is an Op of its own, equal to no other.
        own = {name: each for name, each in vars(op).items() if name not in _MACHINERY}
        return op.__class__, self.value([own, list(op.inner_inputs), list(op.inner_outputs)])

    def root(self, variable: Variable) -> Hashable:
        if variable in self.only_observed:
            identity = variable if isinstance(variable, SharedVariable) else variable.type
            return identity, current_value(variable).shape
        if isinstance(variable, Constant):
            return super().root(variable)
        if not isinstance(variable, SharedVariable) or isinstance(variable.type, RandomType):
            return variable.type
        # Another model's pm.Data may be equal now, and be changed by another thread in mid-fit.
        identity = variable.type if variable in self._lengths else variable
        return identity, self.value(current_value(variable))

    def array(self, array: Any) -> Hashable:
        if array.dtype.hasobject or np.ma.isMaskedArray(array):
            raise _UnknowableError
        self.spend(array.nbytes)
        return super().array(array)

    def spend(self, n_bytes: int) -> None:
        self._bytes += n_bytes
        if self._bytes > _MOST_BYTES:
            raise _UnknowableError

    def value(self, value: Any) -> Hashable:
        """Anything that a library's object holds."""
        if value is None or isinstance(value, bool | int | float | str):
            return repr(value)
        if isinstance(value, Variable):
            return self.place(value)
        if isinstance(value, list | tuple):
            return type(value), *map(self.value, value)
        if isinstance(value, dict):
            return dict, self.value(list(value.items()))
        if isinstance(value, np.ndarray | np.generic):
            return self.array(value)
        if isinstance(value, Op):
            return self.op(value)
        if isinstance(value, FunctionType) and is_library(value):
            held = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, self.value([held, value.__defaults__, value.__kwdefaults__])
        if is_library(type(value)) and hasattr(value, "__dict__"):
            return value.__class__, self.value(vars(value))
        raise _UnknowableError


def _only_observed(model: pm.Model) -> set[Variable]:
    """The observed arrays of which the rest of the model uses the shape at most."""
    given = [each for each in model.rvs_to_initial_values.values() if isinstance(each, Variable)]
    used = used_values(model, [*model.free_RVs, *model.deterministics, *model.potentials, *given])
    sources = [data_source(model, each) for each in model.observed_RVs]
    return {
        each for each in sources if isinstance(each, Constant | SharedVariable) and each not in used
    }
