"""Give a factor the areas of its map, or the levels of its known matrix, that have no rows."""

from dataclasses import replace

from bayes_nbgam.design.structure import Design, Placement
from bayes_nbgam.frame import Rows
from bayes_nbgam.smooths import Smooth


def with_mapped_levels(design: Design, rows: Rows) -> tuple[Design, Rows]:
    """Append those levels, which leaves the training rows' codes as they are.

    Other terms in the factor know nothing of them. If there are any, the term gets its own copy.
    """
    variables, copies, changed = dict(design.frame.variables), {}, {}
    for block, smooth in design.smooths:
        if smooth.areas is None:
            continue
        label = smooth.covariates[smooth.ranges.index(None)]
        if smooth.areas == design.frame.levels(label):
            continue
        own, users = label, [item for item in design.placements if label in item.variables]
        if not all(_has_areas(item, smooth.areas) for item in users):
            own = f"{label} in {block.label}"
            copies[own] = label
            covariates = tuple(own if name == label else name for name in smooth.covariates)
            changed[id(smooth)] = replace(smooth, covariates=covariates)
        variables[own] = replace(design.frame.variables[label], levels=smooth.areas)
    if all(item is design.frame.variables.get(label) for label, item in variables.items()):
        return design, rows
    frame = replace(design.frame, variables=variables)
    blocks = tuple(replace(b, smooth=changed.get(id(b.smooth), b.smooth)) for b in design.blocks)
    design = design.with_sources(lambda x: changed.get(id(x.source), x.source))
    return replace(design, frame=frame, blocks=blocks), rows.under(frame, copies)


def _has_areas(placement: Placement, areas: tuple[str, ...]) -> bool:
    return isinstance(placement.source, Smooth) and placement.source.areas == areas
