"""What a support adds to an explanation: robust constraints, and Wasserstein balls on a support."""

from dataclasses import replace

from cvxdcc.ambiguity.wasserstein import Wasserstein
from cvxdcc.explaining.document import Block, Line
from cvxdcc.explaining.formulations import Formulation, for_each, in_scenarios
from cvxdcc.explaining.notation import figure, named
from cvxdcc.explaining.risk_term import RiskTerm, mean_of
from cvxdcc.losses.supports.box import Box
from cvxdcc.losses.supports.worst_case import joint_support


def is_observed(r: RiskTerm) -> bool:
    return any(parameter.is_on_scenarios for parameter in r.atom.event.parameters)


def support(r: RiskTerm) -> str:
    """Say what the set Ξ is."""
    if not r.atom.event.has_support:
        return f"The support $Ξ$ is the set of the {r.scenarios:,} scenarios."
    others = "ranges over its scenarios" if r.atom.is_robust else "is unbounded"
    parts = []
    for p in r.atom.event.parameters:
        where = "is in the box" if p.support and p.support.variable is None else "satisfies"
        parts.append(f"${named(p)}$ " + (f"{where} ${named(p.support)}$" if p.support else others))
    return f"The support $Ξ$ is the set of outcomes in which {', and '.join(parts)}."


def robust_description(r: RiskTerm) -> list[Block]:
    return [f"{support(r)} The worst case is taken over all of $Ξ$, whatever the probabilities."]


def robust_formulation(r: RiskTerm) -> Formulation:
    """Write b + σ(a) ≤ 0 on a support, and otherwise each scenario."""
    if not r.atom.event.has_support:
        return Formulation(in_scenarios(r, "≤ 0"), r.scenarios * r.size)
    lines = [
        Line(f"max({loss.replace('ᵢ', '')}) ≤ 0", "‹over ›ξ ∈ Ξ‹, in each entry›")
        for loss in r.losses
    ]
    how = "On a box with centre $c$ and half-widths $h$, the maximum of $aᵀξ$ is $aᵀc + |a|ᵀh$."
    if not isinstance(joint_support(r.atom.event.parameters), Box):
        how = (
            "By conic duality, each maximum over $Ξ$ equals a minimum over dual variables, which "
            "become variables of the program."
        )
    remark = (
        f"Each loss is affine in the data $ξ$, with coefficients $a$, or a maximum of such. {how}"
    )
    return _with_duals(Formulation(lines, r.size, remarks=[remark]), r)


def on_support(r: RiskTerm, ball: Wasserstein, found: Formulation) -> Formulation:
    """Add the dual variables to a formulation that is written with gains g and vectors v."""
    g = r.symbol("g")
    bound = Line(f"(a − vᵢ)ᵀ(ξ − ξᵢ) ≤ {g}ᵢ", "‹for all ›ξ ∈ Ξ")
    remark = (
        f"The support enters through new variables: a vector $vᵢ$ and a number ${g}ᵢ$ for each "
        f"scenario and inequality. The constraint on ${g}ᵢ$ is written by duality. "
    )
    remark += "Here $‖v‖$ is the largest $‖vᵢ‖$." if ball.order == 1 else "Here $v$ is $vᵢ$."
    lines = [Line(line[0].replace("‖a‖", "‖v‖"), *line[1:]) for line in found.lines]
    remarks = [own.replace("‖a‖", "‖v‖") for own in found.remarks if "sorting" not in own]
    return _with_duals(replace(found, lines=[*lines, bound], remarks=[*remarks, remark]), r)


def _with_duals(found: Formulation, r: RiskTerm) -> Formulation:
    written = r.atom.ambiguity.reformulate(r.atom.event)
    own = joint_support(r.atom.event.parameters)
    return replace(
        found,
        variables=found.variables + sum(variable.size for variable in written.variables),
        constraints=found.constraints + sum(constraint.size for constraint in written.constraints),
        cones=found.cones or ("" if own.is_polyhedron else "cone"),
    )


def on_scenarios(r: RiskTerm, ball: Wasserstein, method: str) -> Formulation:
    """Write the worst-case CVaR or mean over the moves among the scenarios."""
    t, u, radius = r.symbol("t"), r.symbol("u") + "ᵢ", figure(ball.radius_value())
    d = r.symbols("d") + "ᵢₖ"
    penalty = f" − λ·{d}" if ball.order == 1 else ""
    pairs = "‹for all ›i‹ and ›k" + ("" if ball.order == 1 else f"‹ with ›{d} ≤ {radius}")
    total = mean_of(r.atom.loss, u, r.symbols) + (f" + {radius}·λ" if ball.order == 1 else "")
    top = f"{total} ≤ 0" if r.is_mean else f"{t} + ⟦1⁄{r.level()}⟧·({total}) ≤ 0"
    right = u if r.is_mean else f"{t} + {u}"
    lines = [Line(top, for_each(r.entries))]
    lines += [Line(f"{loss.replace('ᵢ', 'ₖ')}{penalty} ≤ {right}", pairs) for loss in r.losses]
    signed = ["λ"] * (ball.order == 1) + [u] * (not r.is_mean)
    lines += [Line(",  ".join(f"{name} ≥ 0" for name in signed))] if signed else []
    remarks = [
        f"Here ${d}$ is the distance from scenario $i$ to scenario $k$. A cutting-plane method "
        "adds only the pairs that matter."
    ]
    if method == "refine" and r.atom.is_quantile:
        remarks.append(
            "From that solution, the search discards scenarios while the worst-case probability of "
            "those is at most $α$, and requires all the others to hold."
        )
    constraints = r.entries + r.size * r.scenarios**2
    return Formulation(lines, constraints, r.entries * (2 + r.scenarios), remarks=remarks)
