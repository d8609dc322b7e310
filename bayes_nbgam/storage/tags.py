"""The tags of the saved classes, apart from those that bases and families bring themselves."""

from bayes_nbgam import linalg
from bayes_nbgam.design import arrow, response, structure
from bayes_nbgam.formula import syntax
from bayes_nbgam.frame import coding, columns, frame, layout
from bayes_nbgam.graph.extension import Extension
from bayes_nbgam.inference.correction import Correction
from bayes_nbgam.inference.covariance import Inference
from bayes_nbgam.inference.identification import Identification
from bayes_nbgam.inference.sampled_fit import Provenance
from bayes_nbgam.laplace import record
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.saved import CLASSES, TAGS, saved_as
from bayes_nbgam.specification import Specification

__all__ = ["CLASSES", "TAGS"]

_SHARED: dict[str, type] = {
    "specification": Specification,
    "prior": Prior,
    "assigned prior": Assigned,
    # Expressions
    "name": syntax.Name,
    "literal": syntax.Literal,
    "group": syntax.Group,
    "unary": syntax.Unary,
    "chain": syntax.Chain,
    "apply": syntax.Apply,
    "transform": syntax.Transform,
    # Variables and rows
    "frame": frame.Frame,
    "variable": frame.Variable,
    "column storage": columns.Storage,
    "coded term": coding.CodedTerm,
    "coded margin": coding.Margin,
    "layout": layout.Layout,
    "axis": layout.Axis,
    # The design
    "design": structure.Design,
    "block": structure.Block,
    "placement": structure.Placement,
    "leaf": structure.Leaf,
    "node": structure.Node,
    "nonlinear term": structure.Term,
    "response": response.Response,
    # Results
    "estimate": record.Estimate,
    "convergence": record.Convergence,
    "inference": Inference,
    "correction": Correction,
    "arrow matrix": arrow.Arrow,
    "arrow inverse": arrow.Inverse,
    "block-diagonal matrix": linalg.BlockDiagonal,
    "sparse pattern": linalg.Pattern,
    "sparse matrix": linalg.SparseSymmetric,
    "sparse inverse": linalg.SparseInverse,
    "identification": Identification,
    "provenance": Provenance,
    "extension": Extension,
}

for _tag, _cls in _SHARED.items():
    saved_as(_tag)(_cls)
