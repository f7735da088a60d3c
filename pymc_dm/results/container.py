"""ArviZ's containers on both stacks, and the labelled arrays that go in them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr
from xarray.indexes import PandasIndex

from pymc_dm.arrays import Array
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.naming import Naming
from pymc_dm.version import __version__

# arviz.InferenceData with ArviZ 0.x, and xarray.DataTree with ArviZ 1.
Result = Any

FORMAT_VERSION = 3
IS_TREE = int(version("arviz").partition(".")[0]) >= 1


def is_result(candidate: object) -> bool:
    """Whether this is one of ArviZ's containers, which are mappings too."""
    return isinstance(candidate, xr.DataTree | type(container({})))


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    names = result.children if isinstance(result, xr.DataTree) else result.groups()
    return {name: read_group(result, name) for name in names}


def with_groups(result: Result, **groups: xr.Dataset) -> Result:
    """A copy of a result, with some groups added or replaced."""
    return container({name: e.copy(deep=True) for name, e in groups_of(result).items()} | groups)


def as_posterior(draws: Mapping[str, Array], naming: Naming) -> xr.Dataset:
    """Draws of each variable, as one chain."""
    group = labelled({name: each[None] for name, each in draws.items()}, naming, ("chain", "draw"))
    group.attrs.update(inference_library="pymc_dm", inference_library_version=__version__)
    return group


def container(groups: Mapping[str, xr.Dataset]) -> Result:
    if IS_TREE:
        # DataTree.from_dict would copy each group twice more.
        tree = xr.DataTree()
        tree.children = {name: xr.DataTree(each) for name, each in groups.items()}
        return tree
    # Only here, since ArviZ 1 takes a second to import and is not needed.
    import arviz

    return arviz.InferenceData(**groups)


def read_group(result: Result, name: str) -> xr.Dataset:
    """One group of a result, from either stack."""
    try:
        group = result[name]
    except (IndexError, KeyError, TypeError) as error:
        raise ValueError(
            f"This is not a result of dm.fit(): it has no {name!r} group. "
            "For MCMC draws, use az.summary."
        ) from error
    with suppress(IndexError, KeyError):
        if (saved := int(result["fit"].attrs["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"This result has format version {saved}, and pymc-dm {__version__} reads "
                f"versions up to {FORMAT_VERSION}. Upgrade pymc-dm."
            )
    found: xr.Dataset = group.to_dataset() if isinstance(group, xr.DataTree) else group
    return found


def labelled(
    arrays: Mapping[str, Array], naming: Naming, leading: Sequence[str] = ()
) -> xr.Dataset:
    """The model's variables under their own dims, after any `leading` ones."""
    variables: dict[str, Any] = {}
    coords: dict[str, Array | range] = {}
    for name, values in arrays.items():
        axes = {
            **{dim: range(length) for dim, length in zip(leading, values.shape, strict=False)},
            **naming.axes(name, values.shape[len(leading) :]),
        }
        # New data can leave two variables of one dim with different lengths.
        axes = {
            dim if len(coords.get(dim, labels)) == len(labels) else f"{name}_dim_{axis}": labels
            for axis, (dim, labels) in enumerate(axes.items(), start=-len(leading))
        }
        variables[name] = (list(axes), values)
        coords.update(axes)
    return dataset(variables, coords)


def dataset(
    variables: Mapping[str, Any],
    axes: Mapping[str, Array | range],
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """From variables as `xr.Dataset` takes them, and each dim's labels. A range takes no memory.

    Inferring the indexes would take three times as long.
    """
    indexes = {
        dim: PandasIndex(pd.RangeIndex.from_range(labels), dim, fastpath=True)
        if isinstance(labels, range)
        else PandasIndex(labels, dim, coord_dtype=labels.dtype)
        for dim, labels in axes.items()
    }
    coords = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
    return xr.Dataset(variables, xr.Coordinates(coords, indexes), attrs)


def check_storable(model: pm.Model) -> None:
    """Refuse a name that the container would take for a path."""
    dims = [dim for each in model.named_vars_to_dims.values() for dim in each if dim]
    if IS_TREE and (odd := [name for name in (*model.named_vars, *dims) if "/" in str(name)]):
        raise UnsupportedModelError(
            f"ArviZ cannot store the name {odd[0]!r}, which holds a '/'. Rename it."
        )
