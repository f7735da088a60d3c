"""Carries frequencies, sampling weights and clusters from the rows to their units."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.units import UnitData
from pymc_dm.errors import DataWarning, InvalidDataError, listing, warn
from pymc_dm.latent.family import Family


class Design(NamedTuple):
    """How each slot was sampled."""

    # How many independent units it stands for, and the same times its sampling weight.
    repeats: Array
    weights: Array
    clusters: Array | None = None

    @classmethod
    def of(cls, family: Family, data: UnitData) -> "Design":
        repeats = 1.0 * (family.sizes > 0)
        if data.frequencies is not None:
            repeats *= _by_slot("frequencies", data.frequencies, family)
        weights = repeats
        if data.weights is not None:
            own = _by_slot("weights", data.weights, family)
            own = own / own.max()
            # They add up to Kish's effective number, so that the search overstates no evidence.
            weights = repeats * own * (repeats @ own) / (repeats @ own**2)
        if data.clusters is None:
            return cls(repeats, weights)
        clusters = _by_slot("clusters", data.clusters, family)
        if len(np.unique(clusters[weights > 0])) < 2:
            raise InvalidDataError(
                "All units are in one cluster, and a variance needs two or more."
            )
        return cls(repeats, weights, np.where(weights > 0, clusters, clusters[weights.argmax()]))


def check_units_seen(family: Family, *, drops_empty: bool) -> None:
    """Refuse a label of which nothing was seen, or else warn that it is left out."""
    ties, sizes = family.conditional.ties, family.sizes
    if ties.has_chain:
        sizes = sizes.reshape(-1, family.label_shape[-1]).sum(axis=1)
    if sizes.all() or (ties.effects and ties.label is None):
        return
    names = listing(repr(each.name) for each in ties.outcomes)
    empty = np.flatnonzero(sizes == 0)
    if drops_empty:
        warn(f"Dropped {len(empty)} missing value(s) of {names}.", DataWarning)
        return
    raise InvalidDataError(
        f"Nothing was seen of {names} in the {'series' if ties.has_chain else 'unit'} at position "
        f"{listing(empty)}. Remove those, and number the others from 0 without gaps, as "
        "pd.factorize does."
    )


def _by_slot(what: str, by_row: Array, family: Family) -> Array:
    found = np.zeros(family.n_slots, dtype=by_row.dtype)
    own = np.concatenate([by_row[np.nonzero(each)[0]] for each in family.is_seen])
    slot = family.slot[: family.n_rows]
    found[slot] = own
    if (differs := found[slot] != own).any():
        raise InvalidDataError(
            f"The {what} differ between the rows of the unit at position {slot[differs.argmax()]}. "
            "Those rows share a latent value and count as one, so give them all the same."
        )
    return found
