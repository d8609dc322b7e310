"""Sort the expanded atoms of a right-hand side into linear, smooth and nonlinear terms."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence

from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.formula.algebra import Budget, Expansion, expand, is_bar, too_many_terms
from bayes_nbgam.formula.bars import SERIAL, STRUCTURES, is_random, read_bar
from bayes_nbgam.formula.constants import constant
from bayes_nbgam.formula.contrasts import contrast_of
from bayes_nbgam.formula.faults import MAX_TERMS, Fault
from bayes_nbgam.formula.responses import response_parts
from bayes_nbgam.formula.signatures import check_options
from bayes_nbgam.formula.syntax import (
    Apply,
    Chain,
    Dot,
    Expression,
    Literal,
    Name,
    Transform,
    Unary,
    deparse,
    label_of,
    names_in,
    ungrouped,
)
from bayes_nbgam.formula.terms import Call, Predictor, Term
from bayes_nbgam.formula.variables import Scope, as_factor
from bayes_nbgam.formula.widths import promised_width
from bayes_nbgam.smooths import OPTIONS, SmoothSpec
from bayes_nbgam.smooths.options import MAX_EFFECTS
from bayes_nbgam.smooths.registry import refuse_lacking
from bayes_nbgam.smooths.spec import Bar

_OF_FACTORS = ("MultHomog", "Dref")


class Reader:
    """Reads the formulas of one model, and collects the variables that they use.

    A grouping variable whose label is in `shared` is also used as it is stored, as in
    `year + (1 | year)`, so its factor needs a label of its own.
    """

    def __init__(
        self,
        columns: Sequence[str],
        nonlinear: Collection[str],
        objects: Mapping[str, object],
        shared: Collection[str] = (),
    ) -> None:
        specials = (*OPTIONS, *STRUCTURES, *nonlinear, "offset", "Const", "instances")
        self.scope = Scope(dict.fromkeys(columns), objects, specials)
        self.nonlinear = nonlinear
        self.shared = shared
        self.variables: dict[str, Expression] = {}
        self.plain: set[str] = set()
        self.groups: set[str] = set()
        self._texts: dict[str, str] = {}
        self._response_columns: set[str] = set()
        self._budget = Budget()
        self._n_terms = 0

    def response(self, node: Expression) -> tuple[str, ...]:
        """Read the left-hand side of the first formula."""
        parts = response_parts(node)
        self._response_columns = set(names_in(*parts))
        return tuple(map(self._variable, parts))

    def predictor(self, node: Expression, *, intercept: bool) -> Predictor:
        """Read a sum of terms, which has an `intercept` or not unless it says otherwise."""
        expansion = self._expand(node)
        terms: list[Term] = []
        offsets: list[str] = []
        smooths: list[SmoothSpec] = []
        calls: list[Call] = []
        total = 0.0
        for product in expansion.products:
            match product:
                case (Apply(name) as call,) if name in self.nonlinear:
                    calls.append(self._call(call))
                case (Apply(name) as call,) if name in OPTIONS:
                    smooths.append(self._smooth(call))
                case (Apply("offset") as call,) if not names_in(call):
                    total += self._constant(call)
                case (Apply("offset") as call,):
                    offsets.append(self._variable(_only_argument(call)))
                case (Apply("Const") as call,):
                    total += self._constant(call)
                case (atom,) if is_random(atom):
                    known = [_identity(spec) for spec in smooths]
                    smooths += [spec for spec in self._random(atom) if _identity(spec) not in known]
                case _:
                    labels = tuple(map(self._variable, self._linear(product)))
                    terms.append(Term(":".join(labels), labels))
        if expansion.intercept is not None:
            intercept = expansion.intercept
        parts = tuple(terms), tuple(offsets), total, tuple(smooths), tuple(calls)
        return Predictor(label_of(node), intercept, *parts)

    def _expand(self, node: Expression) -> Expansion:
        expansion = expand(node, self._other_columns, self.scope.objects, self._budget)
        self._n_terms += len(expansion.products)
        if self._n_terms > MAX_TERMS:
            raise too_many_terms(node.position)
        # A misspelt name after '-' would otherwise leave the term in without a word.
        for atom in expansion.atoms:
            if isinstance(atom, Name):
                self.scope.variable(atom)
        return expansion

    def _other_columns(self, dot: Dot) -> Expression:
        others = [name for name in self.scope.columns if name not in self._response_columns]
        names = [Name(name, dot.position) for name in others]
        return Chain(("+",) * len(names), (Literal(None, "NULL"), *names)) if names else _NOTHING

    def _register(self, node: Expression) -> str:
        node = ungrouped(node)
        label, text = label_of(node), deparse(node)
        if self._texts.setdefault(label, text) != text:
            raise Fault(
                f"'{label}' is both a column and an expression. Rename the column.", node.position
            )
        if label not in self.variables:
            self.variables[label] = self.scope.variable(node)
        return label

    def _variable(self, node: Expression) -> str:
        label = self._register(node)
        self.plain.add(label)
        return label

    def _group(self, node: Expression) -> str:
        if label_of(node) in self.shared:
            node = Apply("factor", (node,), {}, node.position)
        label = self._register(node)
        if not (isinstance(node, Apply) and node.function == "factor"):
            self.groups.add(label)
        self.variables[label] = as_factor(self.variables[label])
        return label

    def _linear(self, product: tuple[Expression, ...]) -> tuple[Expression, ...]:
        """Pass on a product that holds only variables."""
        for atom in product:
            text = deparse(atom)
            special = isinstance(atom, Apply) and atom.function in self.scope.specials
            if isinstance(atom, Chain | Unary):
                hint = f"Write ({text})" if is_bar(atom) else f"Write I({text})"
                if isinstance(atom, Unary) and atom.operator == "~":
                    hint = "Remove the '~'"
                raise Fault(f"{text} is not a term. {hint}.", atom.position)
            if special or is_bar(atom):
                rest = [item for item in product if item is not atom]
                raise Fault(self._misplaced(atom, rest), atom.position)
        return product

    def _misplaced(self, atom: Expression, rest: list[Expression]) -> str:
        text, others = deparse(atom), ":".join(map(deparse, rest))
        if not rest:
            return f"{text} cannot be used inside a random effect."
        problem = f"{text} cannot be part of an interaction."
        if isinstance(atom, Apply) and atom.function in self.nonlinear:
            return f"{problem} To multiply it by other terms, write Mult({others}, {text})."
        if not (isinstance(atom, Apply) and atom.function in OPTIONS):
            return f"{problem} Add it with '+'."
        curves = (*OPTIONS, "ns", "bs", "poly")
        if any(isinstance(item, Apply) and item.function in curves for item in rest):
            return f"{problem} For a smooth interaction, write te(x, z), or s(x) + s(z) + ti(x, z)."
        by = others if len(rest) == 1 else f"interaction({', '.join(map(deparse, rest))})"
        return f"{problem} For a curve per level, write {by} + {text[:-1]}, by={by})."

    def _constant(self, call: Apply) -> float:
        value = constant(_only_argument(call), self.scope.objects)
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise Fault(f"{call.function}() takes one finite number.", call.position)
        return float(value)

    def _smooth(self, call: Apply) -> SmoothSpec:
        check_options(call.function, call.keywords, ["by", *sorted(OPTIONS[call.function])])
        if not call.arguments:
            raise Fault(f"{call.function}() needs a covariate.", call.position)
        for argument in call.arguments:
            if isinstance(argument, Literal):
                raise Fault(
                    f"{argument.text} is not a covariate. Options need their names, as in k=5.",
                    argument.position,
                )
        covariates = tuple(map(self._variable, call.arguments))
        if len(set(covariates)) < len(covariates):
            raise Fault(f"{deparse(call)} repeats a covariate.", call.position)
        keywords = dict(call.keywords)
        by = keywords.pop("by", _NOTHING)
        label = None if isinstance(by, Literal) and by.value is None else self._variable(by)
        if "bs" in keywords:
            # Such a basis comes with objects in `xt`, which there is then no point in asking for.
            names = constant(keywords["bs"], self.scope.objects)
            for name in names if isinstance(names, tuple) else [names]:
                refuse_lacking(f"{call.function}({','.join(covariates)})", name)
        options = {key: constant(value, self.scope.objects) for key, value in keywords.items()}
        return SmoothSpec(call.function, covariates, label, options)

    def _random(self, node: Expression) -> list[SmoothSpec]:
        """Read a term with a bar, or a serial one: a smooth for each of its groupings."""
        written = read_bar(node, self._expand, self.scope.objects)
        effects = [self._linear(product) for product in written.effects]
        specs = []
        for grouping in written.groupings:
            groups = tuple(map(self._group, self._linear(grouping)))
            if written.structure in SERIAL:
                columns: list[tuple[str, ...]] = [(self._time(effects[0][0]),)]
            else:
                columns = [labels for effect in effects for labels in self._columns(effect)]
            label, structure = written.label(grouping), written.structure
            bar = Bar(label, structure, groups, tuple(columns), written.intercept, written.step)
            slopes = [()] * written.intercept + columns
            if structure == "||":
                self._refuse_contrasts([name for labels in columns for name in labels])
            if structure == "||" or (structure == "us" and len(slopes) == 1):
                own = bar if structure == "us" else None
                specs += [SmoothSpec("s", groups + x, None, {"bs": "re"}, own) for x in slopes]
                continue
            variables = tuple(dict.fromkeys(name for labels in columns for name in labels))
            if twice := [name for name in variables if name in groups]:
                raise Fault(f"{label} has '{twice[0]}' on both sides of its bar.", node.position)
            specs.append(SmoothSpec(structure, groups + variables, None, {"bs": "re"}, bar))
        return specs

    def _refuse_contrasts(self, labels: list[str]) -> None:
        for node in (self.variables[label] for label in labels):
            if contrast_of(node):
                raise Fault(
                    f"With ||, each level of a factor gets an effect, so the contrast in "
                    f"{deparse(node)} would do nothing. Write | or leave the contrast out.",
                    node.position,
                    UnsupportedError,
                )

    def _columns(self, effect: tuple[Expression, ...]) -> list[tuple[str, ...]]:
        """Give the variables of an effect, with each column of a basis as one of its own."""
        choices = []
        for label in map(self._variable, effect):
            node = self.variables[label]
            if (width := promised_width(node)) is None:
                raise Fault(f"In a random effect, {label} needs its df too.", node.position)
            if width > MAX_EFFECTS:
                raise Fault(
                    f"{label} has {width} columns, but a random effect takes {MAX_EFFECTS} at "
                    "most. For a curve per group, write s(x, g, bs='fs').",
                    node.position,
                    UnsupportedError,
                )
            parts = {f"{label}[{i + 1}]": i for i in range(width if width > 1 else 0)}
            for name, i in parts.items():
                self.variables[name] = Transform("column", (node,), {"index": i, "of": width}, name)
            choices.append(list(parts) or [label])
        self._budget.spend(math.prod(map(len, choices)), effect[0].position)
        return list(itertools.product(*choices))

    def _time(self, node: Expression) -> str:
        label = f"time({label_of(node)})"
        by_order = isinstance(node, Apply) and node.function in ("ordered", "as.ordered")
        time = Transform("time", (self.scope.variable(node),), {"by_order": by_order}, label)
        if self._texts.setdefault(label, label) != label:
            raise Fault(f"The name '{label}' is kept for a time. Rename the column.", node.position)
        self.variables[label] = time
        return label

    def _call(self, call: Apply) -> Call:
        if not call.arguments:
            raise Fault(f"{call.function}() needs at least one predictor.", call.position)
        arguments = tuple(self._argument(node) for node in call.arguments)
        if call.function in _OF_FACTORS:
            for label in (name for item in arguments for t in item.terms for name in t.variables):
                self.variables[label] = as_factor(self.variables[label])
        options = {
            key: self.predictor(value.operand, intercept=True)
            if isinstance(value, Unary) and value.operator == "~"
            else constant(value, self.scope.objects)
            for key, value in call.keywords.items()
        }
        instance = options.pop("inst", None)
        if instance is None:
            return Call(call.function, arguments, options, None)
        if not isinstance(instance, int | float) or instance < 1 or instance % 1 != 0:
            raise Fault("inst must be a whole number from 1.", call.keywords["inst"].position)
        return Call(call.function, arguments, options, int(instance))

    def _argument(self, node: Expression) -> Predictor:
        found = self.predictor(node, intercept=False)
        parts = found.intercept, found.terms, found.offsets, found.smooths, found.nonlinear
        if not any(parts) and not found.constant:
            raise Fault(f"The predictor '{found.text}' has no terms.", node.position)
        return found


_NOTHING = Literal(None, "NULL")


def _identity(spec: SmoothSpec) -> object:
    return spec.bar if spec.bar and spec.kind != "s" else spec


def _only_argument(call: Apply) -> Expression:
    if len(call.arguments) != 1 or call.keywords:
        raise Fault(f"{call.function}() takes one argument.", call.position)
    return call.arguments[0]
