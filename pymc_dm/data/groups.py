"""Sorts checked observations into the groups that share a distribution, or leaves them as rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.hashing import distinct_rows
from pymc_dm.data.rows import tabulate_rows
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table, is_sparse, tabulate
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.mixture import Mixture

# The bias of a robust fit to a small table does not shrink as more such tables are added.
SMALLEST_GROUP = 20
MOST_GROUPS = 1000
# So "auto" takes this many groups by rows, unless the usual one has this many observations.
_MANY_GROUPS, _LARGE_GROUP = 12, 100
# A spread that the groups of a plain regression share is the most biased. Such tables are used only
# if they are this large, or if they hold counts and are fewer than this.
_HUGE_GROUP, _FEW_COUNTED = 5000, 6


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

    # These two are by observed variable. `members` gives each row's place in `tables`, or -1
    # for a row of a group whose frequencies are all zero. It is None if there are no groups.
    samples: list[Sample]
    members: list[Array] | None
    # The groups that are large enough for tables of their own, if all are.
    tables: list[Group]
    # What is fitted: the same, or all of each variable's rows as one.
    groups: list[Group]
    # The pm.Data that the user gave with the observations, by name.
    given: Mapping[str, Array]

    @property
    def has_design(self) -> bool:
        """Whether the rows have sampling weights or clusters."""
        return self.samples[0].weights is not None or self.samples[0].clusters is not None

    def group_samples(self) -> list[Sample]:
        """The rows of each of the `groups`."""
        if self.members is None or self.groups[0].density == "rows":
            return self.samples
        pairs = enumerate(each.variable for each in self.groups)
        return [self.samples[variable][self.members[variable] == i] for i, variable in pairs]

    def by_rows(self, mixtures: Sequence[Mixture]) -> "Data":
        """The same, with each variable's rows as what is fitted."""
        if self.groups is not self.tables:
            return self
        pairs = enumerate(zip(mixtures, self.samples, strict=True))
        return self._replace(
            groups=[Group(m.name, i, (), tabulate_rows(s), "rows") for i, (m, s) in pairs]
        )

    def binned(self, mixtures: Sequence[Mixture]) -> "Data":
        """The same, with any long table of continuous numbers in bins."""
        tables = [
            e if mixtures[e.variable].kind.discrete else e._replace(table=e.table.binned())
            for e in self.tables
        ]
        return self._replace(tables=tables, groups=tables)


def gather(
    mixtures: Sequence[Mixture], samples: list[Sample], density: Any, given: Mapping[str, Array]
) -> Data:
    """Make a table for each group of each variable, or for each variable's rows."""
    names = [each.name for each in mixtures]
    if len(samples) == 1 and samples[0].covariates is None:
        members = None
        tables = (
            [] if density == "rows" else [Group(names[0], 0, (), tabulate(samples[0]), density)]
        )
    else:
        try:
            members, tables = _grouped(names, samples, density)
        except UnsupportedModelError:
            if density not in ("auto", "rows"):
                raise
            members, tables = None, []
    data = Data(samples, members, tables, tables, given)
    data = data.binned(mixtures) if density == "auto" else data
    if not tables or density == "rows" or (density == "auto" and _suits_rows(mixtures, tables)):
        return data.by_rows(mixtures)
    return data


def _suits_rows(mixtures: Sequence[Mixture], tables: list[Group]) -> bool:
    """Whether a density estimate of each table would do worse than weights for the rows."""
    usual = np.median([each.table.n_observations for each in tables])
    n_groups = np.bincount([each.variable for each in tables])
    if len(tables) >= _MANY_GROUPS and usual < _LARGE_GROUP:
        return True
    for group in tables:
        kind, k = mixtures[group.variable].kind, mixtures[group.variable].n_components
        is_split = n_groups[group.variable] >= (_FEW_COUNTED if kind.discrete else 2)
        if k == 1 and is_split and usual < _HUGE_GROUP:
            return True
        # Such a group is defined by its outcome, as the censored rows are.
        if group.inputs and len(tables) > 1 and len(group.table) == 1:
            return True
        if kind.dimension is not None and (not kind.discrete or is_sparse(group.table)):
            return True
    return False


def _grouped(
    names: Sequence[str], samples: list[Sample], density: Any
) -> tuple[list[Array], list[Group]]:
    groups: list[Group] = []
    members = []
    for variable, (name, sample) in enumerate(zip(names, samples, strict=True)):
        first = len(groups) if sample.covariates is None else -1
        members.append(np.full(len(sample.values), first, dtype=np.int16))
        if sample.covariates is None:
            groups.append(Group(name, variable, (), tabulate(sample), density))
            continue
        rows, group_of = _grouping(name, sample.covariates)
        labels, sizes = _labels(name, rows), np.bincount(group_of, sample.counts)
        # Before the tables are made, since most regressions end here.
        _check_sizes(list(compress(labels, sizes)), sizes[sizes > 0])
        order = np.argsort(group_of, kind="stable")
        starts = np.searchsorted(group_of[order], np.arange(len(rows)))
        for label, row, own in zip(labels, rows, np.split(order, starts)[1:], strict=True):
            if (part := replace(sample, covariates=None)[own]).counts.any():
                members[-1][own] = len(groups)
                groups.append(Group(label, variable, (row.copy(),), tabulate(part), density))
    _check_sizes([e.label for e in groups], np.array([e.table.n_observations for e in groups]))
    return members, groups


def _check_sizes(labels: list[str], sizes: Array) -> None:
    if len(sizes) > 1 and sizes.min() < SMALLEST_GROUP:
        raise _no_tables(
            f"The group {labels[sizes.argmin()]!r} is too small: it has {sizes.min():.0f} "
            "observation(s)"
        )


def _grouping(name: str, covariates: Array) -> tuple[Array, Array]:
    """The distinct rows of the covariates in increasing order, and which each observation has."""
    first, kind = distinct_rows(covariates)
    if len(first) > MOST_GROUPS:
        raise _no_tables(f"The covariates of {name!r} make {len(first):,} groups")
    order = np.lexsort(covariates[first].T[::-1])
    return covariates[first[order]], np.argsort(order)[kind]


def _no_tables(cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"{cause}. This density estimate needs a table for each group, with {SMALLEST_GROUP} "
        f"observations or more in each of at most {MOST_GROUPS:,}. Use density='auto' or 'rows'."
    )


def _labels(name: str, rows: Array) -> list[str]:
    """The variable's name, indexed by the entries that tell its groups apart."""
    varying = {(e + 0.0).tobytes(): e for e in rows.T if (e != e[0]).any()}
    telling = np.column_stack(list(varying.values()) or [rows[:, 0]])
    entries = ([repr(each).removesuffix(".0") for each in row] for row in telling.tolist())
    return [f"{name}[{', '.join(each)}]" for each in entries]
