"""A Pratt parser with R's precedence, from tokens to a syntax tree."""

from bayes_nbgam.formula.faults import MAX_DEPTH, Fault
from bayes_nbgam.formula.syntax import (
    COLUMN,
    R_BS,
    RESERVED,
    Apply,
    Chain,
    Dot,
    Expression,
    Group,
    Literal,
    Name,
    Unary,
)
from bayes_nbgam.formula.tokens import Token, tokenise

_INFIX = {
    **dict.fromkeys(("|", "||"), 2),
    **dict.fromkeys(("&", "&&"), 3),
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), 5),
    **dict.fromkeys(("+", "-"), 6),
    **dict.fromkeys(("*", "/"), 7),
    **dict.fromkeys(("%in%", "%%", "%/%"), 8),
    ":": 9,
    **dict.fromkeys(("^", "**"), 11),
}
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}


def parse_sides(text: str) -> tuple[Expression | None, Expression]:
    """Parse `left ~ right`, where the left side may be empty."""
    parser = _Parser(text)
    left = None if parser.at("~") else parser.expression()
    if parser.token.kind == "end":
        raise Fault("A formula needs a '~', as in 'y ~ x'.", parser.token.position)
    parser.expect("~")
    right = parser.expression()
    parser.finish()
    return left, right


def parse_expression(text: str) -> Expression:
    """Parse one expression."""
    parser = _Parser(text)
    node = parser.expression()
    parser.finish()
    return node


def parse_equation(text: str) -> Expression:
    """Parse one expression, in which `=` may stand for `==`, and `:` joins the parts of a label."""
    parser = _Parser(text, _INFIX | {":": 12})
    node = parser.expression()
    if parser.at("="):
        parser.advance()
        node = Chain(("==",), (node, parser.expression()), node.position)
    parser.finish()
    return node


class _Parser:
    def __init__(self, text: str, infix: dict[str, int] = _INFIX) -> None:
        self.tokens, self.infix = tokenise(text), infix
        self.cursor = 0
        self.depth = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.cursor]

    def advance(self) -> Token:
        self.cursor += 1
        return self.tokens[self.cursor - 1]

    def at(self, symbol: str) -> bool:
        return self.token.kind == "symbol" and self.token.text == symbol

    def expect(self, symbol: str) -> None:
        if not self.at(symbol):
            raise self.unexpected(f"'{symbol}'")
        self.advance()

    def finish(self) -> None:
        if self.token.kind != "end":
            raise self.unexpected("an operator or the end")

    def unexpected(self, wanted: str) -> Fault:
        token, hint = self.token, ""
        if token.kind in ("name", "number"):
            hint = " Join terms with '+', and put a name with spaces in `backticks`."
        elif self.at("~"):
            hint = " Give each formula its own entry in a list: ['y ~ x', 'theta ~ g']."
        elif self.at("="):
            hint = " A comparison is written '=='."
        found = "the formula ends" if token.kind == "end" else f"found '{token.text}'"
        return Fault(f"Expected {wanted}, but {found}.{hint}", token.position)

    def binding(self) -> int:
        return self.infix.get(self.token.text, 0) if self.token.kind == "symbol" else 0

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise Fault(
                f"The formula is nested more than {MAX_DEPTH} deep. "
                "Compute the inner part as a column.",
                self.token.position,
            )

    def expression(self, floor: int = 0) -> Expression:
        depth = self.depth
        self.descend()
        node = self.operand()
        while (power := self.binding()) > floor:
            operators, operands = [], [node]
            while self.binding() == power:
                operator = self.advance().text.replace("**", "^")
                operators.append(operator)
                # A power alone groups from the right.
                operands.append(self.expression(power - (operator == "^")))
            node = Chain(tuple(operators), tuple(operands), node.position)
        self.depth = depth
        return node

    def operand(self) -> Expression:
        token = self.token
        word, position = token.text, token.position
        if token.kind == "end" or (token.kind == "symbol" and word not in (*_PREFIX, *"([{")):
            raise self.unexpected("a term")
        self.advance()
        if token.kind == "number":
            return _number(token)
        if token.kind == "string":
            escaped = word.replace("\\", "\\\\").replace('"', '\\"')
            return Literal(word, f'"{escaped}"', position)
        if token.kind == "symbol":
            return self.opened_by(token)
        if self.at("(") and word not in ("[", COLUMN):
            self.advance()
            name = R_BS if f"{token.package}::{word}" == R_BS else word
            call = Apply(name, *self.arguments(")"), position)
            return self.indexed(call) if self.at("[") else call
        if self.at("["):
            return self.indexed(Name(word, position))
        if token.kind == "name" and word in RESERVED:
            value = RESERVED[word]
            return Literal(value, "NULL" if word == "None" else word.upper(), position)
        return Dot(position) if token.kind == "name" and word == "." else Name(word, position)

    def indexed(self, name: Name | Apply) -> Expression:
        """Read `y['level']` or `X[, 1]`."""
        self.advance()
        if is_column := self.at(","):
            self.advance()
        closer = self.tokens[min(self.cursor + 1, len(self.tokens) - 1)]
        if self.token.kind in ("symbol", "end") or (closer.kind, closer.text) != ("symbol", "]"):
            raise Fault(
                "Brackets hold one level of the response, as in y['yes'] ~ x, or one column of a "
                "matrix, as in X[, 1]. Make any other part a column of the data, and choose rows "
                "with Model(subset=).",
                self.token.position,
            )
        level = self.operand()
        self.advance()
        return Apply(COLUMN if is_column else "[", (name, level), {}, name.position)

    def before(self, symbol: str) -> bool:
        """Tell whether the next token is a key, which this symbol follows."""
        after = self.tokens[min(self.cursor + 1, len(self.tokens) - 1)]
        return self.token.kind != "symbol" and (after.kind, after.text) == ("symbol", symbol)

    def opened_by(self, token: Token) -> Expression:
        if token.text in _PREFIX:
            return Unary(token.text, self.expression(_PREFIX[token.text]), token.position)
        if token.text == "[":
            return Apply("list", *self.arguments("]"), token.position)
        if token.text == "{" and (self.at("}") or self.before(":")):
            return Apply("list", *self.arguments("}", assign=":"), token.position)
        inner = self.expression()
        if token.text == "{":
            self.expect("}")
            return Apply("I", (inner,), {}, token.position)
        if self.at(","):
            self.advance()
            rest, keywords = self.arguments(")")
            return Apply("list", (inner, *rest), keywords, token.position)
        self.expect(")")
        return Group(inner, token.position)

    def arguments(
        self, closer: str, assign: str = "="
    ) -> tuple[tuple[Expression, ...], dict[str, Expression]]:
        positional: list[Expression] = []
        keywords: dict[str, Expression] = {}
        while not self.at(closer):
            key = self.token
            if self.before(assign):
                if key.text in keywords:
                    raise Fault(f"'{key.text}' is given twice.", key.position)
                if not key.text:
                    raise Fault("An option needs a name.", key.position)
                self.cursor += 2
                keywords[key.text] = self.expression()
            else:
                positional.append(self.expression())
            if self.at(","):
                self.advance()
            elif not self.at(closer):
                raise self.unexpected(f"',' or '{closer}'")
        self.advance()
        return tuple(positional), keywords


def _number(token: Token) -> Literal:
    digits = token.text.removesuffix("L")
    value = float(digits)
    if value == float("inf"):
        raise Fault("This number is too large.", token.position)
    whole = value.is_integer() and value < 1e15
    text = str(int(value)) if whole else repr(value)
    as_integer = whole and (digits.isdigit() or digits != token.text)
    return Literal(int(value) if as_integer else value, text, token.position)
