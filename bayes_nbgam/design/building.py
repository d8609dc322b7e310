"""Train a design: walk the formula's predictors, and lay their coefficients out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bayes_nbgam.calculus import kernel_of
from bayes_nbgam.design.layout import MAX_DENSE_WIDTH, lay_out, refuse_width
from bayes_nbgam.design.response import Response
from bayes_nbgam.design.structure import Block, Design, Leaf, Node, Placement, Role, Term
from bayes_nbgam.errors import (
    DataError,
    DataWarning,
    FormulaError,
    ModelError,
    UnsupportedError,
    listing,
    suggestion,
    warn,
)
from bayes_nbgam.families import Family
from bayes_nbgam.families.base import Shape
from bayes_nbgam.formula import INTERCEPT_ONLY, Call, Formula, Predictor
from bayes_nbgam.frame import ELIMINATE, OFFSET, Rows, code_terms
from bayes_nbgam.nonlinear import Argument, Nonlinear, call_label
from bayes_nbgam.smooths import Smooth, build_smooths

# Names of parameters in Bambi, brms and glmmTMB, and ours for other families.
_OTHER_ZEROS = ("psi", "zi", "hu")
_OTHER_DISPERSIONS = ("sigma", "kappa", "phi", "disp", "alpha", "shape", "lam", "theta", "scale")


@dataclass(frozen=True)
class _Place:
    """Where a predictor sits: `spell` puts text at that place in the calls around it."""

    parameter: str
    term: str | None = None
    spell: Callable[[str], str] = str
    name: str | None = None

    @property
    def owner(self) -> str:
        return "" if self.parameter == "mean" else f"{self.parameter}~"

    def label(self, name: str) -> str:
        if self.term is None:
            return self.owner + name
        if self.name and name == "Intercept":
            return self.owner + self.name
        return f"{self.owner}{self.name or self.spell('.')}.{name}"


@dataclass
class _Builder:
    rows: Rows
    functions: Mapping[str, Nonlinear]
    knots: Mapping[str, ArrayLike]
    select: bool
    blocks: list[Block] = field(default_factory=list)
    leaves: list[Leaf] = field(default_factory=list)

    def block(
        self,
        place: _Place,
        label: str,
        role: Role,
        names: Sequence[str],
        smooth: Smooth | None = None,
    ) -> int:
        label = place.label(label)
        term, nested = place.term or label, place.term is not None
        names = tuple(map(place.label, names))
        self.blocks.append(Block(label, term, place.parameter, role, names, nested, smooth))
        return len(self.blocks) - 1

    def node(self, predictor: Predictor, place: _Place, eliminate: str | None = None) -> Node:
        nested, placements = place.term is not None, []
        if eliminate is not None:
            names = [f"{eliminate}[{level}]" for level in self.rows.levels(ELIMINATE) or ()]
            placements.append(Placement(self.block(place, eliminate, "eliminated", names), None))
        coded = code_terms(predictor, self.rows.frame, absorbed=bool(placements), full=nested)
        for term in coded:
            placements.append(Placement(self.block(place, term.label, "linear", term.names), term))
        refuse_width(sum(term.width for term in coded) + _least_width(predictor))
        # Inside a product, a centred smooth could not stand for a constant multiplier.
        constant = nested and not predictor.intercept and not predictor.constant
        constant = constant and not any(term.has_factor for term in coded)
        for smooth in build_smooths(
            predictor.smooths,
            self.rows,
            knots=self.knots,
            select=self.select,
            keep_constant=constant,
            dense=nested or eliminate is not None,
        ):
            names = [f"{smooth.label}[{name}]" for name in smooth.column_names]
            index = self.block(place, smooth.label, "smooth", names, smooth)
            placements.append(Placement(index, smooth))
        if not nested:
            self.check_by_factors(predictor, eliminate)
        for label in predictor.offsets:
            if self.rows.levels(label) is not None:
                raise DataError(f"The offset '{label}' must be numeric, but is a factor.")
        self.leaves.append(Leaf(tuple(placements), predictor.offsets, predictor.constant))
        leaf = len(self.leaves) - 1
        return Node(leaf, tuple(self.term(call, predictor, place) for call in predictor.nonlinear))

    def shape_node(self, shape: Shape) -> Node:
        """Make a shape a constant, or else the coefficient of a column of ones."""
        if shape.is_fixed:
            self.leaves.append(Leaf((), (), shape.start))
        else:
            (ones,), name = code_terms(INTERCEPT_ONLY, self.rows.frame), shape.name
            self.blocks.append(Block(name, name, name, "shape", (name,)))
            self.leaves.append(Leaf((Placement(len(self.blocks) - 1, ones),), (), 0.0))
        return Node(len(self.leaves) - 1)

    def check_by_factors(self, predictor: Predictor, eliminate: str | None) -> None:
        variables = [name for term in predictor.terms for name in term.variables]
        factors = (name for name in variables if self.rows.levels(name))
        present = {eliminate, *variables, *self.rows.frame.columns_of(factors)}
        for spec in predictor.smooths:
            if spec.options.get("bs") in ("re", "fs"):
                present.update(spec.covariates)
        present |= {
            name.removeprefix("factor(")[:-1]
            for name in present
            if name and name.startswith("factor(")
        }
        present |= {f"factor({name})" for name in present}
        for spec in predictor.smooths:
            by = spec.by
            if by and by not in present and self.rows.levels(by) and spec.options.get("bs") != "re":
                call = f"{spec.kind}({', '.join(spec.covariates)}, by={by})"
                warn(
                    f"{call} centres each level's curve, so without '{by}' itself all levels get "
                    f"the same mean. You probably want {by} + {call}.",
                    DataWarning,
                )

    def term(self, call: Call, holder: Predictor, place: _Place) -> Term:
        function, label = self.functions[call.name], call_label(call)
        arguments = function.arguments(call)
        kernel_of(function.expression, len(arguments))
        nodes, shared = [], None
        for i, argument in enumerate(arguments):
            spell = partial(_spell, place, holder, call, i)
            name = argument.name and place.spell(argument.name)
            inner = _Place(place.parameter, place.term or place.owner + label, spell, name)
            if argument.shared:
                shared = shared or (len(self.blocks), argument.predictor.text)
                nodes.append(self.shared_node(argument, inner, label, *shared))
            else:
                nodes.append(self.node(argument.predictor, inner))
        return Term(place.owner + label, call.name, function.expression, tuple(nodes))

    def shared_node(
        self, argument: Argument, place: _Place, call: str, index: int, first: str
    ) -> Node:
        (term,) = code_terms(argument.predictor, self.rows.frame, full=True)
        levels = self.rows.levels(term.variables[0])
        if levels is None:
            raise DataError(f"{call} needs factors, but '{term.label}' is numeric.")
        label = f"{place.owner}{place.name}"
        names = [f"{label}[{level}]" for level in levels]
        if index == len(self.blocks):
            self.blocks.append(
                Block(label, place.term or label, place.parameter, "linear", tuple(names), True)
            )
        known = {name: i for i, name in enumerate(self.blocks[index].names)}
        if odd := sorted(name[len(label) + 1 : -1] for name in set(names) ^ set(known)):
            raise DataError(
                f"{call} needs factors with the same levels, but {listing(odd)} occur in only one "
                f"of '{first}' and '{term.label}'. Recode them, or leave those rows out."
            )
        order = np.array([known[name] for name in names])
        self.leaves.append(Leaf((Placement(index, term, order),), (), 0.0))
        return Node(len(self.leaves) - 1)


def _spell(place: _Place, holder: Predictor, call: Call, slot: int, text: str) -> str:
    parts = [text if i == slot else item.text for i, item in enumerate(call.arguments)]
    own, spelt = call_label(call), call_label(call, parts)
    if place.term is not None and own in holder.text:
        spelt = holder.text.replace(own, spelt, 1)
    return place.spell(spelt)


def _least_width(predictor: Predictor) -> int:
    """Count the coefficients that the curves' own `k` promise, before any basis is trained."""
    curves = [spec for spec in predictor.smooths if spec.options.get("bs") not in ("re", "fs")]
    sizes = [k - 2 for spec in curves if isinstance(k := spec.options.get("k"), int | float)]
    # One k that is too large gets the basis's own message.
    return int(sum(size for size in sizes if 0 < size < MAX_DENSE_WIDTH))


def _no_such_parameter(name: str, family: Family, allowed: list[str]) -> FormulaError:
    if name in (shape.name for shape in family.shapes):
        return FormulaError(
            f"All rows share the {name} of the {family.name} family, so it can have no formula. "
            f"Drop that formula, or model the {family.dispersion}."
        )
    hint = suggestion(name, allowed)
    if name == "zero":
        hint = (
            "'zero ~ z', or the part after the bar in 'y ~ x | z', needs a family with a zero "
            "part, such as zinb, zipoisson or hurdle_nb. A random effect needs parentheses, as in "
            "(1 | g)."
        )
    elif name in _OTHER_ZEROS and "zero" in allowed:
        hint = "Write 'zero ~ ...', for the logit of the chance of a zero. Bambi's psi is 1 - zero."
    elif name in _OTHER_DISPERSIONS and family.is_scaled:
        hint = (
            "Write 'scale ~ ...', for the log of the factor in the variance. That is sigma^2 for "
            "gaussian, and one over the shape for gamma."
        )
    elif name in _OTHER_DISPERSIONS and family.dispersion:
        hint = f"Write '{family.dispersion} ~ ...' ({family.dispersion_kind.meaning})."
    return FormulaError(
        f"The {family.name} family has no parameter '{name}' to give a formula to. {hint}"
    )


def _predictors_of(formula: Formula, family: Family) -> dict[str, Predictor | None]:
    """Give the formula of each parameter but the shapes, or None for a shared dispersion."""
    names = family.parameters[: len(family.parameters) - len(family.shapes)]
    found, dispersion = dict[str, Predictor | None].fromkeys(names), str(family.dispersion)
    for given, predictor in formula.predictors.items():
        if (name := dispersion if given in family.synonyms else given) not in found:
            raise _no_such_parameter(given, family, list(names[1:]))
        if found[name] is not None:
            raise FormulaError(f"'{given}' is {name}, which already has a formula. Drop one.")
        found[name] = predictor
    if "zero" in found:
        found["zero"] = found["zero"] or INTERCEPT_ONLY
    if (own := found.get(dispersion)) is None:
        return found
    if family.theta_choices:
        raise FormulaError(f"{dispersion} has both a formula and a value in the family. Drop one.")
    if replace(own, text="1") == INTERCEPT_ONLY:
        found[dispersion] = None
    elif not family.has_likelihood:
        raise UnsupportedError(
            f"'{dispersion} ~ {own.text}' needs a likelihood, and the {family.name} family has "
            "none. Use a family that has one: 'nb1' or 'nb' for counts, 'tw' for rates, or 'betar' "
            "for proportions. A scale that is known up to a factor can be given by `weights`."
        )
    return found


def build_design(
    formula: Formula,
    family: Family,
    rows: Rows,
    response: Response,
    *,
    functions: Mapping[str, Nonlinear],
    knots: Mapping[str, ArrayLike],
    select: bool,
    has_offset: bool,
    eliminate: str | None,
) -> Design:
    """Train every term on the rows."""
    builder = _Builder(rows, functions, knots, select)
    nodes: list[Node | None] = []
    for name, predictor in _predictors_of(formula, family).items():
        if predictor is not None and name == "mean" and has_offset:
            predictor = replace(predictor, offsets=(*predictor.offsets, OFFSET))
        absorbed = eliminate if name == "mean" else None
        nodes.append(builder.node(predictor, _Place(name), absorbed) if predictor else None)
    nodes += map(builder.shape_node, family.shapes)
    covariates = {
        name for block in builder.blocks if block.smooth for name in block.smooth.covariates
    }
    for name in knots:
        if name not in covariates:
            raise ModelError(
                f"`knots` names '{name}', which no smooth uses. {suggestion(name, covariates)}"
            )
    if select and not covariates:
        raise ModelError("select=True penalises smooths, but the formula has none.")
    blocks, leaves = tuple(_distinct_labels(builder.blocks)), tuple(builder.leaves)
    return lay_out(Design(family, rows.frame, response, blocks, leaves, tuple(nodes)), rows)


def _distinct_labels(blocks: list[Block]) -> list[Block]:
    """Number a label that repeats, as in s(x) + s(x, bs='cc')."""
    seen: dict[str, int] = {}
    result = []
    for block in blocks:
        seen[block.label] = count = seen.get(block.label, 0) + 1
        if count == 1:
            result.append(block)
            continue
        label = f"{block.label}.{count}"
        names = tuple(f"{name}.{count}" for name in block.names)
        term = block.term if block.nested else label
        result.append(replace(block, label=label, names=names, term=term))
    return result
