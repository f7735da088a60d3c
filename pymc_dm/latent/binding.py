"""Binds a model of units to its data, and refuses data or ties that it cannot take."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import NEARLY_ZERO, Array
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.latent.criterion import Criterion
from pymc_dm.latent.family import IMPOSSIBLE, Family
from pymc_dm.latent.ownership import NONE, SEVERAL, completed, merged, owners_of
from pymc_dm.latent.starts import pooled_fit
from pymc_dm.model.conditional import MOST_EFFECTS, Conditional
from pymc_dm.model.latent import not_a_label
from pymc_dm.model.substitution import SHAPE_ERRORS

# How far from the base point the ties are tried. A covariate in large units needs a short way.
_DISTANCES = (0.3, 1e-4, 1e-9)

# A few log-probabilities below this would add up to a criterion that counts as invalid.
_UNDERFLOW = IMPOSSIBLE / 1e24


class Bound(NamedTuple):
    family: Family
    # A point at which the parameters are valid.
    base_point: Array
    # For each outcome, a mask of the observations that no state can produce. They are left out.
    is_impossible: list[Array]

    @property
    def n_impossible(self) -> int:
        return int(sum(each.sum() for each in self.is_impossible))


def bind(
    conditional: Conditional, values: list[Array], initial: Array, slots: tuple[int, ...] = ()
) -> Bound:
    """The family on these outcomes, and on the model's covariates as they are now.

    `slots` is a shape for the labels in place of the model's own, to make room for new units.
    """
    bound = _bound(conditional, values, initial, slots, 0.0)
    if not bound.n_impossible:
        return bound
    # Far from the data a probability can underflow, so those values are tried at the others' fit.
    family = bound.family
    criterion = Criterion.plain(family, np.ones(family.n_slots))
    if not (base := criterion(bound.base_point)).value < np.inf:
        return bound
    at = pooled_fit(criterion, base, np.ones(family.n_rows)).run.at
    origin = np.median(at.normals[0].centre[family.sizes > 0], axis=0) if at.normals else 0.0
    nearer = _bound(conditional, values, at.x, slots, origin)
    return nearer if nearer.n_impossible < bound.n_impossible else bound


def _bound(
    conditional: Conditional,
    values: list[Array],
    initial: Array,
    slots: tuple[int, ...],
    origin: Array | float,
) -> Bound:
    names = listing(repr(each.name) for each in conditional.ties.outcomes)
    try:
        family = replace(_unowned(conditional, values, slots), origin=origin)
        _check_labels(family, names)
        family, x = _at_valid_point(family, initial, names)
    except (InvalidDataError, UnsupportedModelError):
        raise
    except IndexError as error:
        raise InvalidDataError(
            f"A subject or group label of {names} is beyond the end of the variable that it "
            "indexes. Labels count from 0, and the variable needs an entry for each. For more "
            "subjects, lengthen its dim with model.set_dim, or build the model on these data."
        ) from error
    except SHAPE_ERRORS as error:
        raise InvalidDataError(
            f"The data for {names} do not fit the model's covariates or subject labels. Keep those "
            "in pm.Data and pass them with the outcomes, or build the model on these data."
        ) from error
    is_impossible = _impossible(family, x)
    if any(each.any() for each in is_impossible):
        kept = [each.copy() for each in values]
        for each, mask in zip(kept, is_impossible, strict=True):
            each[mask] = np.nan
        if all(np.isnan(each).all() for each in kept):
            raise InvalidDataError(
                f"The model cannot produce any value of {names}. Check them against its support."
            )
        family = family.with_values(kept)
    return Bound(replace(family, owners=_owners(family, x)), x, is_impossible)


def _unowned(conditional: Conditional, values: list[Array], slots: tuple[int, ...]) -> Family:
    shapes, ties = [each.shape for each in values], conditional.ties
    label_shape, effect_shapes = conditional.latent_shapes(shapes)
    # A latent array that was as long as the data stays so.
    lengths = {
        old: new
        for before, after in zip(conditional.outcome_shapes, shapes, strict=True)
        for old, new in zip(before, after, strict=True)
    }
    if label_shape == conditional.label_shape and effect_shapes == conditional.effect_shapes:
        label_shape = tuple(lengths.get(each, each) for each in label_shape)
        effect_shapes = [tuple(lengths.get(e, e) for e in each) for each in effect_shapes]
    if slots:
        effect_shapes = [
            tuple(slots[0] if e == max(own) else e for e in own) for own in effect_shapes
        ]
        label_shape = slots
    if any((max(each),) != label_shape for each in effect_shapes):
        raise _crossed(conditional)
    family = Family(conditional, values, [], label_shape, effect_shapes, []).with_values(values)
    if family.n_slots == 1 and ties.latents:
        raise UnsupportedModelError(
            f"All the rows share one value of {ties.latents[0].name!r}, so the data say nothing of "
            "its distribution. Give it an entry for each subject, or fix its value."
        )
    if family.n_effects > MOST_EFFECTS:
        raise UnsupportedModelError(
            f"Each subject has {family.n_effects} effects in "
            f"{listing(repr(each.name) for each in ties.effects)}, and the limit is "
            f"{MOST_EFFECTS}. Name fewer in marginalize, or use dm.sample."
        )
    return family


def _check_labels(family: Family, names: str) -> None:
    for array, is_index in zip(family.arrays, family.conditional.is_index, strict=True):
        if is_index and array.dtype.kind == "i" and array.ndim and array.min(initial=0) < 0:
            raise InvalidDataError(
                f"A subject or group label of {names} is {array.min()}, at position "
                f"{array.argmin()}. Labels count from 0; pandas gives -1 to a missing one."
            )


def _states(family: Family, x: Array) -> Iterator[list[Array]]:
    for k in range(family.n_classes):
        yield family.terms(x, family.latents(k, family.base_effects))[0]


def _at_valid_point(family: Family, initial: Array, names: str) -> tuple[Family, Array]:
    """The family with its number of classes, and the point that makes the most values possible."""
    effects = family.base_effects
    terms, of_label = family.terms(initial, family.latents(0, effects))
    family = replace(family, n_classes=of_label[-1].shape[-1] if of_label else 1)
    if any(a.shape != b.shape for a, b in zip(terms, family.is_seen, strict=False)):
        raise UnsupportedModelError(
            f"The model does not give each observation of {names} one log-probability. Check the "
            "shapes of its parameters; a pm.CustomDist must not sum over the rows."
        )
    best, fewest = None, np.inf
    # The model's own initial point comes last, as a vague prior can put it anywhere.
    for x in (np.full(len(initial), NEARLY_ZERO), np.full(len(initial), 0.5), initial):
        of_label = family.terms(x, family.latents(0, effects))[1]
        pairs = (pair for e in _states(family, x) for pair in zip(e, family.is_seen, strict=False))
        seen = np.concatenate([terms[is_seen] for terms, is_seen in pairs])
        is_valid = not any(np.isnan(each).any() for each in (seen, *of_label))
        if is_valid and (count := np.isinf(seen).sum()) < fewest:
            best, fewest = x, count
        if not fewest:
            break
    if best is None:
        if not all(np.isfinite(each).all() for each in family.arrays):
            raise InvalidDataError(
                f"The covariates of {names} must be finite. Correct or remove those rows."
            )
        raise UnsupportedModelError(
            f"The parameters of {names} are invalid at every point tried. Give each a prior whose "
            "support is its valid range, or pass valid `initvals`."
        )
    return family, best


def _impossible(family: Family, x: Array) -> list[Array]:
    by_outcome = zip(*_states(family, x), strict=True)
    return [
        (np.max(terms, axis=0) < _UNDERFLOW) & is_seen
        for terms, is_seen in zip(by_outcome, family.is_seen, strict=False)
    ]


def _owners(family: Family, x: Array) -> list[Array]:
    ties, n = family.conditional.ties, family.n_slots
    if not ties.latents:
        return [np.arange(n)]
    rng = np.random.default_rng(0)
    effects = rng.uniform(0.1, 0.5, (2, n, family.n_effects))
    found = [np.full(each.shape, NONE) for each in next(_states(family, x))]
    n_outcomes = len(family.values)

    def tried(point: Array, k: int, moved: Array) -> list[Array]:
        def evaluate(is_changed: Array) -> list[Array]:
            offsets = np.where(is_changed[:, None], moved, effects[0])
            latents = family.latents(0, family.origin + offsets)
            latents[0] = k * is_changed.reshape(family.label_shape)
            return family.terms(point, latents)[0]

        return list(map(merged, found, owners_of(evaluate, n)))

    for distance in _DISTANCES:
        point = x + distance * rng.uniform(0.3, 1, len(x))
        effects *= distance / effects.max(initial=1e-300)
        if ties.effects:
            found = tried(point, 0, effects[1])
            if any((each == SEVERAL).any() for each in found[n_outcomes:]):
                raise UnsupportedModelError(
                    f"The prior of {listing(repr(each.name) for each in ties.effects)} ties the "
                    "subjects together. Give each subject an independent effect, or leave "
                    "marginalize out."
                )
            if any((each == SEVERAL).any() for each in found):
                raise _crossed(family.conditional)
        for k in range(1, family.n_classes):
            found = tried(point, k, effects[0])
            if any((each == SEVERAL).any() for each in found):
                raise _crossed(family.conditional) if ties.effects else not_a_label(ties.label)
        if not any((e[s] == NONE).any() for e, s in zip(found, family.is_seen, strict=False)):
            break
    if family.n_classes == 1 and not ties.effects:
        # With one class no label changes anything, so the subjects are read from the data.
        found = [_by_position(each, family) for each in found]
    return [completed(each, n, family.arrays) for each in found]


def _by_position(owners: Array, family: Family) -> Array:
    n, shape = family.n_slots, family.label_shape
    pairs = zip(family.arrays, family.conditional.is_index, strict=True)
    for array, is_index in pairs:
        if is_index and array.shape == owners.shape and array.max() == n - 1:
            return array
    if owners.shape[: len(shape)] == shape:
        return np.arange(n).repeat(prod(owners.shape[len(shape) :])).reshape(owners.shape)
    return owners


def _crossed(conditional: Conditional) -> UnsupportedModelError:
    ties = conditional.ties
    names = listing(repr(each.name) for each in ties.latents)
    if ties.label is not None and len(ties.effects) == 1:
        return UnsupportedModelError(
            f"{names} do not belong to the same subjects. Give each subject one label, or write a "
            "label of single rows with pm.Mixture."
        )
    if len(ties.effects) == 1:
        return UnsupportedModelError(
            f"Some rows depend on the effects of several subjects in {names}. Use `u[subject]` "
            "once in each row, or leave marginalize out."
        )
    return UnsupportedModelError(
        f"The effects {names} are crossed or nested, and only those of one grouping factor can be "
        f"integrated out. Name one, as in marginalize=[{ties.effects[0].name!r}], and the others "
        "stay fixed."
    )
