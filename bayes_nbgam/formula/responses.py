"""The left side of the first formula, in R's spellings and in Bambi's."""

from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.signatures import Signature
from bayes_nbgam.formula.syntax import Apply, Chain, Expression, Group, Literal, Name

PROPORTIONS = ("prop", "p", "proportion")


def response_parts(node: Expression) -> tuple[Expression, ...]:
    """Give the response, or its successes and its failures."""
    match node:
        case Apply("cbind", arguments, keywords):
            parts = (*arguments, *keywords.values())
            if len(parts) != 2:
                raise Fault(
                    "A response has two columns: cbind(successes, failures). To fit each of "
                    "several responses, use fit_many().",
                    node.position,
                )
            return parts
        case Apply(function) if function in PROPORTIONS:
            (successes, trials), _ = Signature(("successes", "trials")).match(node)
            return successes, Chain(("-",), (_whole(trials), _whole(successes)), node.position)
        case Apply("[", (column, Name(level) | Literal(level))):
            arguments = (
                column,
                Literal(level, f'"{level}"' if isinstance(level, str) else str(level)),
            )
            return (Apply("binary", arguments, {}, node.position),)
        case Apply("c"):
            raise Fault(
                "c() as a response is not supported. For successes and failures write cbind(), "
                "and for a multinomial response see bn.expand_categorical().",
                node.position,
                UnsupportedError,
            )
    return (node,)


def _whole(node: Expression) -> Expression:
    return Group(node, node.position) if isinstance(node, Chain) else node
