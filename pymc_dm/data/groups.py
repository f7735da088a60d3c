"""Sorts checked observations into the groups that share a distribution."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table, tabulate
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.covariates import SMALLEST_GROUP, Grouping


class Group(NamedTuple):
    """Observations that share a distribution. A model without groups has just one."""

    label: str
    # The place of its observed variable among the model's.
    variable: int
    # The values of that mixture's `group_inputs`.
    inputs: tuple[Array, ...]
    table: Table
    # The `density` argument, which a later stage reads.
    density: Any


class Data(NamedTuple):
    """All that is fitted."""

    # These two are by observed variable. `members` gives each row's place in `groups`, or -1
    # for a row of a group whose frequencies are all zero.
    samples: list[Sample]
    members: list[Array] | None
    groups: list[Group]


def gather(
    names: Sequence[str],
    samples: list[Sample],
    groupings: Sequence[Grouping | None],
    density: Any,
) -> Data:
    """Make a table for each group of each variable."""
    if len(samples) == 1 and groupings[0] is None:
        return Data(samples, None, [Group(names[0], 0, (), tabulate(samples[0]), density)])
    groups: list[Group] = []
    members = []
    for variable, (name, sample, grouping) in enumerate(
        zip(names, samples, groupings, strict=True)
    ):
        first = len(groups) if grouping is None else -1
        members.append(np.full(len(sample.values), first, dtype=np.int16))
        if grouping is None:
            groups.append(Group(name, variable, (), tabulate(sample), density))
            continue
        order = np.argsort(grouping.group_of, kind="stable")
        starts = np.searchsorted(grouping.group_of[order], np.arange(len(grouping.rows)))
        for label, row, own in zip(
            _labels(name, grouping.rows), grouping.rows, np.split(order, starts)[1:], strict=True
        ):
            counts = None if sample.frequencies is None else sample.frequencies[own]
            # All of a group's values can be missing, or have a frequency of zero.
            if len(own) and (counts is None or counts.any()):
                members[-1][own] = len(groups)
                table = tabulate(Sample(sample.values[own], counts))
                groups.append(Group(label, variable, (row.copy(),), table, density))
    _check_sizes(groups)
    return Data(samples, members, groups)


def _labels(name: str, rows: Array) -> list[str]:
    """The variable's name, indexed by the entries that tell its groups apart."""
    first = np.sort(np.unique(rows, axis=1, return_index=True)[1])
    telling = rows[:, [each for each in first if (rows[:, each] != rows[0, each]).any()] or [0]]
    entries = ([repr(each).removesuffix(".0") for each in row] for row in telling.tolist())
    return [f"{name}[{', '.join(each)}]" for each in entries]


def _check_sizes(groups: list[Group]) -> None:
    smallest = min(groups, key=lambda each: each.table.n_observations)
    if len(groups) > 1 and (size := smallest.table.n_observations) < SMALLEST_GROUP:
        raise UnsupportedModelError(
            f"The group {smallest.label!r} is too small: it has {size} observation(s), and each "
            f"group or observed variable needs {SMALLEST_GROUP} for a table of its own. Merge or "
            "drop small groups, and bin a continuous covariate or an exposure into a few levels."
        )
