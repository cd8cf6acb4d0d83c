"""Every use of CVXPY beyond its top-level names.

`tests/test_cvxpy_contract.py` checks each assumption made here.
"""

from cvxpy.constraints import Inequality
from cvxpy.problems.problem import SolverStats

from cvxdcc._cvxpy.matrices import Matrices, solve_quietly, to_matrices
from cvxdcc._cvxpy.notes import abridged, contents, not_noted, notes
from cvxdcc._cvxpy.stand_ins import ObjectiveOnly, OnDemand, Tripwire, unbounded
from cvxdcc._cvxpy.state import (
    duals,
    have_values,
    present_values,
    publish,
    restoring,
    store,
    store_duals,
)
from cvxdcc._cvxpy.trees import (
    analyse,
    applied,
    arguments,
    bottom_up,
    curves,
    dense,
    domain,
    excess,
    exponent,
    index_key,
    is_entrywise,
    is_equality,
    is_homogeneous,
    is_indexing,
    is_integer,
    kind,
    numeric,
    rewrite,
    setting,
    shaped_like,
    signed_like,
    slopes,
    walk,
)

__all__ = [
    "Inequality",
    "Matrices",
    "ObjectiveOnly",
    "OnDemand",
    "SolverStats",
    "Tripwire",
    "abridged",
    "analyse",
    "applied",
    "arguments",
    "bottom_up",
    "contents",
    "curves",
    "dense",
    "domain",
    "duals",
    "excess",
    "exponent",
    "have_values",
    "index_key",
    "is_entrywise",
    "is_equality",
    "is_homogeneous",
    "is_indexing",
    "is_integer",
    "kind",
    "not_noted",
    "notes",
    "numeric",
    "present_values",
    "publish",
    "restoring",
    "rewrite",
    "setting",
    "shaped_like",
    "signed_like",
    "slopes",
    "solve_quietly",
    "store",
    "store_duals",
    "to_matrices",
    "unbounded",
    "walk",
]
