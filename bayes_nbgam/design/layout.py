"""Number the coefficients: a dense corner, then a tail that is block diagonal or sparse."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from bayes_nbgam.design.passes import row_slices
from bayes_nbgam.design.structure import Block, Design
from bayes_nbgam.errors import FormulaError, ModelError, UnsupportedError
from bayes_nbgam.frame import Rows
from bayes_nbgam.linalg import Pattern
from bayes_nbgam.smooths import Values

MAX_DENSE_WIDTH = 10_000
# The tail meets the corner, and its own constraints, in dense matrices.
MAX_EDGE_CELLS = 200_000_000
# A narrower random effect is quicker to treat as dense.
_GROUPED_FROM = 100
# So are this many coefficients that blocks cannot hold.
_SPARSE_FROM = 300


def refuse_width(width: int) -> None:
    """Refuse a corner that is too wide."""
    if width > MAX_DENSE_WIDTH:
        raise ModelError(
            f"The model has {width:,} or more coefficients to solve for together, and the "
            f"limit is {MAX_DENSE_WIDTH:,}. One factor with very many levels costs almost nothing "
            "as a random effect, (1 | g), or through eliminate='g'. Otherwise lower k, or drop an "
            "interaction."
        )


def _refuse_edge(size: int, others: int, parts: int) -> None:
    if size * (others + 4 * parts) > MAX_EDGE_CELLS:
        counted = f", counting 4 for each of {parts:,} parts of a map," * bool(parts)
        raise ModelError(
            f"The model has {size:,} random or spatial effects and{counted} "
            f"{others + 4 * parts:,} other coefficients, but their product may be at most "
            f"{MAX_EDGE_CELLS:,}. Lower k, or make a large factor a random effect."
        )


def _is_constrained(block: Block) -> bool:
    dependence = block.smooth and block.smooth.dependence
    return bool(dependence and dependence.constraints is not None)


def _tail(blocks: Sequence[Block]) -> tuple[list[int], tuple[int, int] | None]:
    """Choose the terms of the tail. If it is block diagonal, also give its shape."""
    eliminated = [i for i, block in enumerate(blocks) if block.role == "eliminated"]
    for block in filter(_is_constrained, blocks):
        if block.nested or eliminated:
            place = "inside a nonlinear term" if block.nested else "beside `eliminate`"
            raise UnsupportedError(
                f"{block.label} cannot stand {place}, since its effects must sum to zero. Use "
                "bs='mrf' there, or a random effect in place of `eliminate`."
            )
    if eliminated:
        return eliminated, (len(blocks[eliminated[0]].names), 1)
    thin = {
        i: smooth
        for i, block in enumerate(blocks)
        if (smooth := block.smooth) and (smooth.groups or smooth.dependence) and not block.nested
    }
    wide = [i for i, smooth in thin.items() if smooth.groups and smooth.width >= _GROUPED_FROM]
    widest = max(wide, key=lambda i: thin[i].width, default=None)
    others = [i for i, smooth in thin.items() if smooth.dependence or i in wide]
    left = sum(thin[i].width for i in others if i != widest)
    # The search for a nonlinear term's null directions needs independent effects in the corner.
    may_move = not any(b.nested for b in blocks) or any(x.dependence for x in thin.values())
    if any(map(_is_constrained, blocks)) or (left >= _SPARSE_FROM and may_move):
        return [i for i, x in thin.items() if i in others or (x.groups or (0, 0))[1] == 1], None
    groups = None if widest is None else thin[widest].groups
    return ([], (0, 1)) if widest is None or not groups else ([widest], groups)


def _links(design: Design, start: int, values: Values) -> sparse.csr_array:
    """Mark the pairs of coefficients from `start` on that some row of a partition uses."""
    size = design.width - start
    found = sparse.csr_array((size, size), dtype=bool)
    placements = [item for item in design.placements if design.blocks[item.block].start >= start]
    placements.sort(key=lambda item: design.blocks[item.block].start)
    for rows in row_slices(len(values[design.response.labels[0]]), 250_000):
        block, n = {label: x[rows] for label, x in values.items()}, rows.stop - rows.start
        columns = [sparse.csr_array(design.columns_of(item, block, n)) for item in placements]
        used = sparse.hstack(columns, format="csr") != 0
        found = found + used.T @ used
    return sparse.csr_array(found)


def _pattern(design: Design, start: int, rows: Rows) -> Pattern:
    """Join the links that the rows make to those of the priors, and analyse them."""
    size = design.width - start
    links = sparse.coo_array(rows.total(partial(_links, design, start)))
    where, held = [np.array(links.coords)], design.constraints_on(start + np.arange(size))
    for block, smooth in design.smooths:
        if smooth.dependence and (first := block.start - start) >= 0:
            where.append(first + np.array(smooth.dependence.entries[:2]))
    _refuse_edge(size, start, len(held[1]) if held else 0)
    entries = np.hstack(where)
    pattern = Pattern.of(size, entries[0], entries[1], held)
    pattern.analysis  # noqa: B018  (a pattern that is too large is refused here)
    return pattern


def lay_out(design: Design, rows: Rows) -> Design:
    """Place the blocks of a design whose coefficients have no positions yet."""
    (tail, groups), blocks = _tail(design.blocks), list(design.blocks)
    start = 0
    for i in sorted(range(len(blocks)), key=lambda i: i in tail):
        if i not in tail:
            refuse_width(start + len(blocks[i].names))
        blocks[i] = replace(blocks[i], start=start)
        start += len(blocks[i].names)
    if start == 0:
        raise FormulaError("The formula has no coefficients to estimate. Add 1 or a term.")
    n_groups, width = groups or (0, 1)
    design = replace(design, blocks=tuple(blocks), groups=(int(n_groups), int(width)))
    if groups:
        if design.structured[design.dense_width :].any():
            _refuse_edge(design.width - design.dense_width, design.dense_width, 0)
        return design
    return replace(design, pattern=_pattern(design, blocks[tail[0]].start, rows))
