"""The classes that a file may hold, under the names that files use for them.

Tags and field names are part of the file format. A class may move or be renamed, but its tag
stays. A renamed field keeps its old name in `metadata={"saved_as": ...}`, and a field that is
added later needs a default.
"""

from bayes_nbgam import linalg
from bayes_nbgam.design import arrow, response, structure
from bayes_nbgam.families import counts, scaled, zeros
from bayes_nbgam.families.binomial import Binomial, QuasiBinomial, Wedderburn
from bayes_nbgam.formula import syntax
from bayes_nbgam.frame import coding, columns, frame, layout
from bayes_nbgam.graph.extension import Extension
from bayes_nbgam.inference.correction import Correction
from bayes_nbgam.inference.covariance import Inference
from bayes_nbgam.inference.identification import Identification
from bayes_nbgam.inference.sampled_fit import Provenance
from bayes_nbgam.laplace import record
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.smooths import basis, dependence, fields, outlines, piecewise, smooth, spec, tensor
from bayes_nbgam.smooths.bases import (
    cells,
    correlated,
    factor_smooth,
    markov,
    radial,
    random_effect,
    serial,
)
from bayes_nbgam.specification import Specification

CLASSES: dict[str, type] = {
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
    # Smooths
    "smooth": smooth.Smooth,
    "traits": basis.Traits,
    "penalised functions": basis.Penalised,
    "combined functions": basis.Combined,
    "piecewise functions": piecewise.Piecewise,
    "radial functions": radial.Radial,
    "product functions": tensor.Product,
    "functions per level": factor_smooth.PerLevel,
    "lookup functions": markov.Lookup,
    "sparse lookup functions": markov.SparseLookup,
    "outlines": outlines.Outlines,
    "interaction functions": random_effect.Interaction,
    # Dependence
    "cells": cells.Cells,
    "effects per group": correlated.PerGroup,
    "series": serial.Series,
    "clock": spec.Clock,
    "known precision": fields.Known,
    "spatial mixture": fields.Mixture,
    "unstructured": dependence.Unstructured,
    "autoregressive": dependence.Autoregressive,
    "ornstein-uhlenbeck": dependence.OrnsteinUhlenbeck,
    # Families
    "nb": counts.NegativeBinomial,
    "poisson": counts.Poisson,
    "zinb": zeros.ZeroInflated,
    "hurdle_nb": zeros.Hurdle,
    "truncated_nb": zeros.Truncated,
    "binomial": Binomial,
    "quasibinomial": QuasiBinomial,
    "wedderburn": Wedderburn,
    "gaussian": scaled.Gaussian,
    "gamma": scaled.Gamma,
    "inverse_gaussian": scaled.InverseGaussian,
    "quasipoisson": scaled.QuasiPoisson,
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

TAGS = {cls: tag for tag, cls in CLASSES.items()}
