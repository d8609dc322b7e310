"""Smoothing parameters that are given for the whole model at once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_nbgam.arrays import as_floats
from bayes_nbgam.design.structure import Design
from bayes_nbgam.errors import ModelError, listing, suggestion

type Smoothing = ArrayLike | Mapping[str, float]


class Carried(dict[str, float]):
    """Smoothing parameters by label, from a model whose terms this one need not all have."""


class _Slot(NamedTuple):
    """One penalty of a block. Those with equal `link` share a smoothing parameter."""

    label: str
    block: int
    penalty: int
    link: object
    own: float | None


def _slots(design: Design) -> list[_Slot]:
    return [
        _Slot(block.penalty_label(j), i, j, block.penalty_link(j), smooth.sp[j])
        for i, block in enumerate(design.blocks)
        if (smooth := block.smooth)
        for j, diagonal in enumerate(smooth.penalties)
        if diagonal.any()
    ]


def _by_slot(slots: list[_Slot], sp: Smoothing) -> list[tuple[_Slot, float]]:
    """Pair the values with penalties: by label, by distinct parameter, or one by one."""
    is_named = isinstance(sp, Mapping) or (isinstance(sp, pd.Series) and sp.index.dtype.kind != "i")
    named = None
    if is_named and isinstance(sp, Mapping | pd.Series):
        named = {str(label): value for label, value in sp.items()}
    values = np.atleast_1d(as_floats(sp if named is None else list(named.values())))
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ModelError(
            f"`sp` must hold finite numbers, negative for any to be estimated, not {sp!r:.80}."
        )
    by_label = {slot.label: slot for slot in slots}
    if isinstance(sp, Carried):
        return [(by_label[label], value) for label, value in sp.items() if label in by_label]
    if named is not None:
        for label in named:
            if label not in by_label:
                raise ModelError(
                    f"`sp` names '{label}', but no penalty has that label. "
                    f"{suggestion(label, by_label)}"
                )
        return [(by_label[label], value) for label, value in zip(named, values, strict=True)]
    distinct = list({slot.link: slot for slot in slots}.values())
    for chosen in (distinct, slots):
        if len(values) == len(chosen):
            return list(zip(chosen, values, strict=True))
    raise ModelError(
        f"`sp` has {len(values)} value{'s' * (len(values) != 1)}, but the model has "
        f"{len(distinct)} smoothing parameters, for {listing(by_label, 12)}. Give one for each in "
        "that order, negative for any to be estimated, or a dict by label."
    )


def carried(design: Design, sp: Smoothing | None) -> Carried | None:
    """Tie the values to their terms, so that they stay with those in a changed formula."""
    return (
        None
        if sp is None
        else Carried({x.label: value for x, value in _by_slot(_slots(design), sp)})
    )


def with_smoothing(design: Design, sp: Smoothing | None) -> Design:
    """Fix the smoothing parameters that `sp` gives and that are not negative."""
    if sp is None:
        return design
    if not (slots := _slots(design)) and not isinstance(sp, Carried):
        raise ModelError("`sp` fixes smoothing parameters, but the formula has no penalised term.")
    fixed = {slot.link: slot.own for slot in slots if slot.own is not None}
    for slot, value in _by_slot(slots, sp):
        if value >= 0 and not np.isclose(fixed.setdefault(slot.link, float(value)), value, 1e-9, 0):
            raise ModelError(
                f"`sp` gives {slot.label} the value {value:g}, but its own sp, or a term that "
                f"shares its id, has fixed it at {fixed[slot.link]:g}. Give -1 there."
            )
    blocks = list(design.blocks)
    for i, block in enumerate(blocks):
        if smooth := block.smooth:
            own = tuple(fixed.get(block.penalty_link(j), x) for j, x in enumerate(smooth.sp))
            blocks[i] = replace(block, smooth=replace(smooth, sp=own))
    design = replace(design, blocks=tuple(blocks))
    return design.with_sources(lambda placement: blocks[placement.block].smooth or placement.source)
