"""The last two sections of an explanation: the method's program, and what it guarantees."""

from cvxdcc import _cvxpy
from cvxdcc.ambiguity.moments import Moments
from cvxdcc.atoms import TailAtom, parts, recourses
from cvxdcc.explaining.ambiguity_sets import formulate
from cvxdcc.explaining.document import Block, Line
from cvxdcc.explaining.formulations import METHOD_TEXTS, Formulation, MethodText
from cvxdcc.explaining.notation import counted
from cvxdcc.explaining.outline import Outline, as_program, constraint_lines
from cvxdcc.explaining.risk_levels import nominal
from cvxdcc.explaining.risk_term import RiskTerm
from cvxdcc.explaining.supports import is_observed
from cvxdcc.solving import sense
from cvxdcc.solving.parsing import has_exact_method

_MAX_HEIGHT = 100  # of an expression tree that CVXPY can still recurse through
_LARGE = 1000  # constraints, above which the reader is told that the program is decomposed


def program(outline: Outline, method: str) -> list[Block]:
    """Return the method's idea, its program, and remarks on that program's symbols and size."""
    formulations = [formulate(r, method) for r in outline.terms]
    shown = formulations[: len(outline.shown)]
    lines = [line for f in shown for line in f.lines]
    lines += [Line(f"‹and the like for {len(outline.hidden):,} more›")] if outline.hidden else []
    lines += constraint_lines(outline.as_solved(), outline.plain)
    if outline.goal is None:
        objective = Line(outline.as_solved()(outline.problem.objective.expr))
        laid_out = as_program(objective, sense(outline.problem), lines)
    else:
        laid_out = as_program(Line("α′"), 1.0, lines)
    remarks = dict.fromkeys(remark for f in shown for remark in f.remarks)
    size = _size(outline, METHOD_TEXTS[method], formulations)
    return [_idea(outline, METHOD_TEXTS[method]), laid_out, " ".join([*remarks, size])]


def _idea(outline: Outline, text: MethodText) -> str:
    sentences = ["There is no probability or VaR here, so every method solves the same program."]
    chances = [r for r in outline.terms if r.atom.is_quantile]
    if chances:
        sentences = ["The loss of an inequality is the amount by which it is violated."]
        idea = METHOD_TEXTS["cvar"].idea if all(map(is_observed, chances)) else text.idea
        sentences += [] if all(map(_has_moments, chances)) else [idea]
    if any(r.constraint is None for r in outline.terms):
        bound = outline.symbols("r")
        sentences.append(
            f"Each risk measure is replaced by a variable ${bound}$ that bounds it, and that is "
            "subtracted from its loss."
        )
    means = [atom for atom in outline.atoms if not isinstance(atom, TailAtom)]
    if means:
        sentences.append("An expectation is a mean over the scenarios, whatever the ambiguity set.")
    if means and not outline.terms:
        sentences.append(nominal(means[0], outline.symbols))
    if outline.stages:
        value = outline.symbols.of_stage(outline.stages[0])
        sentences.append(
            "In the extensive form, scenario $i$ has its own copy of the second stage's variables "
            f"and constraints, whose objective is ${value}ᵢ$. A discarded scenario needs no copy."
        )
    return " ".join(sentences)


def _has_moments(r: RiskTerm) -> bool:
    return isinstance(r.atom.risk.ball, Moments)


def _size(outline: Outline, text: MethodText, formulations: list[Formulation]) -> str:
    """Return a sentence with the class and the size of the program, in its extensive form."""
    variables = sum(v.size for v in outline.variables) + sum(f.variables for f in formulations)
    variables += sum(r.entries for r in outline.terms if r.constraint is None)
    integers = sum(v.size for v in outline.variables if _cvxpy.is_integer(v))
    integers += sum(f.binaries for f in formulations)
    constraints = sum(c.size for c in outline.plain) + sum(f.constraints for f in formulations)
    stages = [(atom.loss.count, s) for atom in outline.atoms for s in recourses(atom.tree)]
    variables += sum(count * v.size for count, stage in stages for v in stage.own)
    own = [(count, v) for count, stage in stages for v in stage.own]
    integers += sum(count * v.size for count, v in own if _cvxpy.is_integer(v))
    constraints += sum(count * row.size for count, stage in stages for row in stage.rows)
    kind = "linear" if _is_linear(outline) else "convex"
    kind = next((f.cones for f in formulations if f.cones), kind)
    kind = f"mixed-integer {kind}" if integers else kind
    start = "Written in full, this" if outline.goal is None else "At a given $α′$, this"
    article = "an" if kind[0] == "e" else "a"
    of_them = f" ({integers:,} of them integer)" if integers else ""
    size = f"{counted(variables, 'variable')}{of_them} and {counted(constraints, 'constraint')}"
    is_large = not text.is_exact and any(f.constraints > _LARGE for f in formulations)
    ending = " `dcc.solve` decomposes it into much smaller programs." if is_large else ""
    return f"{start} is {article} {kind} program with {size}.{ending}"


def _is_linear(outline: Outline) -> bool:
    """Tell whether the user's own expressions and constraints are known to be piecewise linear."""
    if not all(_cvxpy.excess(c) is not None or _cvxpy.is_equality(c) for c in outline.plain):
        return False
    trees = [parts(outline.problem)[0], *(atom.tree for atom in outline.atoms)]
    trees += [side for constraint in outline.plain for side in _cvxpy.arguments(constraint)]
    is_shallow = all(_cvxpy.contents(tree).height < _MAX_HEIGHT for tree in trees)
    has_cone = any(v.attributes["PSD"] or v.attributes["NSD"] for v in outline.variables)
    return is_shallow and not has_cone and all(tree.is_pwl() for tree in trees)


def guarantee(outline: Outline, text: MethodText) -> list[Block]:
    """Say in which sense the method's decision is feasible, and whether it is optimal."""
    chances = [r for r in outline.terms if r.atom.is_quantile and not r.is_goal]
    blocks: list[Block] = [] if outline.goal is None else [_of_goal(outline.goal.atom, text)]
    if not (chances or blocks):
        blocks = ["The decision is the optimum of the problem as you stated it."]
    if any(r.atom.is_robust and r.constraint is not None for r in outline.terms):
        blocks.append(
            "Each robust constraint holds for every outcome in $Ξ$, which is checked after the "
            "solve. Nothing is promised for an outcome outside $Ξ$."
        )
    if any(rule.basis == "affine" for rule in outline.rules):
        blocks.append("A decision rule that is not affine may do better.")
    if not chances:
        return blocks
    balls = [r.atom.risk.ball for r in chances]
    if not text.is_always_feasible:
        return [*blocks, text.guarantee]
    if not any(r.atom.ambiguity.has_alpha_prime for r in chances):
        unseen = ", including those with outcomes that were never observed"
        feasibility = (
            "The decision's risk is at most $α$ under every distribution in the ambiguity set"
            f"{'' if any(map(is_observed, chances)) else unseen}. That is checked after the solve."
        )
        alone = "It is optimal for individual chance constraints, and conservative for a joint one."
        has_mip = has_exact_method(outline.problem)
        optimality = text.guarantee if has_mip else "The decision may not be optimal."
        return [*blocks, feasibility, alone if all(map(_has_moments, chances)) else optimality]
    if all(r.atom.pairing.is_exact for r in chances) and not any(balls):
        out_of_sample = "The scenarios are the whole law, so there is no sampling error."
    elif all(balls) and not any(r.has_unseen_risk for r in chances):
        out_of_sample = (
            "So its risk is at most $α$ under every distribution in the ball. `dcc.validate` "
            "tests out of sample whether the ball is large enough."
        )
    else:
        out_of_sample = (
            "The out-of-sample risk may be higher. `dcc.validate` estimates it, and "
            "`dcc.calibrate` chooses a radius."
        )
    feasibility = (
        "The decision's risk on the scenarios is at most $α′$, which is checked after the solve."
    )
    return [*blocks, f"{feasibility} {out_of_sample}", text.guarantee]


def _of_goal(atom: TailAtom, text: MethodText) -> str:
    """Say what the value means if the objective is a probability, and whether it is optimal."""
    where = "on the scenarios"
    optimality = 'A more reliable decision may exist, and "mip" finds the optimum.'
    if text.is_exact:
        optimality = "Unless the time limit is reached, it is proven optimal."
    elif not text.is_always_feasible and atom.loss.scenarios.normals and atom.loss.size == 1:
        where = "under the normal law"
        optimality = "It is optimal if some decision has a mean loss below 0."
    where += "" if atom.risk.ball is None else ", in the worst case over the ball"
    return (
        f"The value is the probability of the event at the returned decision, {where}. {optimality}"
    )
