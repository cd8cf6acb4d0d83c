"""What users write: `prob`, `always`, the risk measures, the means, `recourse` and decision rules.

As in CVXPY, an *atom* is a function that is a node of an expression tree. Ours take a random
expression, written as for one scenario, and all but `recourse` return a deterministic one.

probability, robust, measures, recourse, decision_rule
    The public functions, and `DecisionRule`.
nodes, chance_constraint
    The CVXPY expressions and the constraint that they return.
checks, stage_checks
    The checks of their arguments.
report, entries, evaluate, stage_decisions
    What they tell about a decision, under the data's labels.
rebuild
    Finding the atoms of a problem, and copying it with changes.
"""

from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.decision_rule import DecisionRule, as_coefficients, decision_rules
from cvxdcc.atoms.entries import as_text
from cvxdcc.atoms.nodes import RiskAtom, TailAtom, ambiguous_atoms, own_variables, risk_atoms
from cvxdcc.atoms.rebuild import all_random_parameters, chance_constraints, objective_event, parts
from cvxdcc.atoms.recourse import Recourse, recourses
from cvxdcc.atoms.report import RiskReport
