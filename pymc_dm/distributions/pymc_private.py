"""PyMC's private names. Each is looked up when it is used, so that only that use can break."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

_MODULES = {
    "_BaseMixtureRV": "pymc.distributions.mixture",
    "_change_dist_size": "pymc.distributions.shape_utils",
    "_cpu_count": "pymc.sampling.parallel",
    "_default_transform": "pymc.distributions.transforms",
    "_logccdf": "pymc.logprob.abstract",
    "_logcdf": "pymc.logprob.abstract",
    "_logprob": "pymc.logprob.abstract",
    "_support_point": "pymc.distributions.distribution",
}


def pymc_private(name: str) -> Any:
    module = _MODULES[name]
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"This feature needs {module}.{name}, which PyMC {pm.__version__} does not have. "
            "Upgrade pymc-dm, or install an earlier PyMC."
        ) from error


def registered(name: str, op_type: type) -> Callable[[Any], Any]:
    """A decorator that adds a function to one of PyMC's dispatchers, if that still exists."""
    try:
        decorator: Callable[[Any], Any] = pymc_private(name).register(op_type)
    except ImportError:
        return lambda function: function
    return decorator


def is_mixture(distribution: TensorVariable) -> bool:
    """Whether it is a mixture of any kind, including a hurdle distribution."""
    return isinstance(distribution.owner.op, pymc_private("_BaseMixtureRV"))
