"""From the user's data to evaluated variables, and from linear terms to columns."""

from bayes_nbgam.frame.coding import CodedTerm, code_terms
from bayes_nbgam.frame.frame import CENSORED, ELIMINATE, OFFSET, WEIGHTS, Frame, NewRows
from bayes_nbgam.frame.layout import Layout
from bayes_nbgam.frame.prepare import RowOptions, prepare_rows
from bayes_nbgam.frame.rows import MemoryRows, Rows
from bayes_nbgam.frame.tables import column_names, is_dask
from bayes_nbgam.smooths.spec import Values

__all__ = [
    "CENSORED",
    "ELIMINATE",
    "OFFSET",
    "WEIGHTS",
    "CodedTerm",
    "Frame",
    "Layout",
    "MemoryRows",
    "NewRows",
    "RowOptions",
    "Rows",
    "Values",
    "code_terms",
    "column_names",
    "is_dask",
    "prepare_rows",
]
