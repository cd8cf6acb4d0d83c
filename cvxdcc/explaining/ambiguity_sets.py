"""What depends on the kind of ambiguity set: its definition, and the formulation under it.

A φ-ball only changes α to α′, and `risk_levels.py` defines it. Wasserstein balls and moment sets
have no α′, and change the formulation itself.
"""

from dataclasses import replace

import numpy as np

from cvxdcc._display import number
from cvxdcc.ambiguity.moments import Moments
from cvxdcc.ambiguity.phi_ball import PhiBallCVaR
from cvxdcc.ambiguity.wasserstein import Wasserstein
from cvxdcc.divergences import Ball
from cvxdcc.explaining import supports
from cvxdcc.explaining.document import Block, Line
from cvxdcc.explaining.formulations import METHOD_TEXTS, Formulation, cvar, for_each, in_scenarios
from cvxdcc.explaining.notation import between, figure, named
from cvxdcc.explaining.risk_term import RiskTerm, mean_of

_NORMS = {1: "1", 2: "2", np.inf: "∞"}


def description(r: RiskTerm) -> list[Block]:
    """Define a Wasserstein ball or a moment set, and describe its worst-case distribution."""
    ball = r.atom.risk.ball
    if isinstance(ball, Wasserstein):
        return _wasserstein(r, ball)
    assert isinstance(ball, Moments)  # `explain` has refused other sets
    first, second = figure(ball.mean_radius), figure(ball.radius_value())
    mean = f"‖E[ξ] − μ‖² ≤ {first}‹ in standard deviations›" if ball.mean_radius else "E[ξ] = μ"
    spread = "E[(ξ − μ)(ξ − μ)ᵀ] ⪯ " + ("V" if second == "1" else f"{second}·V")
    blocks: list[Block] = [
        "Only its mean $μ$ and its covariance matrix $V$ are used. The ambiguity set $D$, here "
        f"${named(ball)}$, contains every distribution $P$ of the random data $ξ$ with such "
        "moments:",
        [Line(f"D = {{P : {mean},  {spread}}}")],
    ]
    formula = "" if ball.mean_radius or second != "1" else ". For known moments, $κ² = (1 − α)/α$"
    worst = (
        "The worst case is a two-point distribution. So an inequality holds with probability $1 − "
        "α$ exactly if its mean loss is at least $κ$ standard deviations, written $sd$, below "
        f"0{formula}."
    )
    return blocks if r.is_mean else [*blocks, worst]


def _wasserstein(r: RiskTerm, ball: Wasserstein) -> list[Block]:
    radius = figure(ball.radius_value())
    moves, symbol = "max ‖ξ − ξ₀‖", "$max$ is the largest value over the coupling"
    worst = f"The worst case moves every scenario, and so raises each loss by ${radius}·‖a‖$."
    if ball.order == 1:
        moves, symbol = "E[‖ξ − ξ₀‖]", "$E$ is the expectation under the coupling"
        worst = (
            "The worst case moves the scenarios that are closest to violation until they are "
            "violated, as far as the radius allows."
        )
    if r.atom.event.has_support:
        worst = "The support limits how far each scenario can move."
    is_observed = supports.is_observed(r)
    norms = None if r.is_mean or is_observed else [g.norms for g in ball.pieces(r.atom.event)]
    size = "It depends on the decision."
    if norms and all(own.is_constant for own in norms):
        size = f"Here it is {between(np.concatenate([own.factors for own in norms]))}."
    scaled = "" if ball.scale is None else ", after each component is divided by its scale"
    is_bounded = is_observed or r.atom.event.has_support
    blocks: list[Block] = [
        f"{supports.support(r) + ' ' if is_bounded else ''}"
        f"The ambiguity set $D$ is the ball ${named(ball)}$. It contains every distribution $P$ "
        f"{'on $Ξ$ ' * is_bounded}whose Wasserstein distance from $P₀$ is at most the radius, "
        f"${radius}$:",
        [Line(f"D = {{P : {moves} ≤ {radius}}}", "‹for some coupling of ›P₀‹ and ›P")],
        "A coupling is a joint distribution of a scenario $ξ₀$, drawn from $P₀$, and the outcome "
        f"$ξ$ to which it is moved, drawn from $P$. Here {symbol}, and $‖ξ − ξ₀‖$ is the distance "
        f"moved in the ${_NORMS[ball.norm]}$-norm{scaled}.",
        "Let $a$ be the vector of the coefficients of $ξ$ in a loss. Its dual norm $‖a‖$ is the "
        "most that the loss rises when a scenario moves by a distance of 1."
        f"{'' if r.is_mean else f' {size} {worst}'}",
    ]
    return blocks[:-1] if is_observed else blocks


def formulate(r: RiskTerm, method: str) -> Formulation:
    """Return the formulation of any risk term in a method's program."""
    ball = r.atom.risk.ball
    if r.atom.is_robust:
        return supports.robust_formulation(r)
    if isinstance(ball, Moments):
        return _of_moments(r, ball, method)
    if isinstance(ball, Wasserstein) and supports.is_observed(r):
        return supports.on_scenarios(r, ball, method)
    if isinstance(ball, Wasserstein) and r.atom.event.has_support:
        raised = replace(r, losses=tuple(f"{loss} + {r.symbol('g')}ᵢ" for loss in r.losses))
        return supports.on_support(r, ball, _of_wasserstein(raised, ball, method))
    if isinstance(ball, Wasserstein):
        return _of_wasserstein(r, ball, method)
    return _on_scenarios(r, method)


def _on_scenarios(r: RiskTerm, method: str) -> Formulation:
    """Formulate a term on the scenarios alone. Only a probability or VaR depends on the method."""
    if not (r.is_mean or isinstance(r.atom.ambiguity, PhiBallCVaR)):
        return METHOD_TEXTS[method].formulate(r) if r.atom.is_quantile else cvar(r)
    if not isinstance(r.atom.risk.ball, Ball):
        lines = [Line(f"{mean_of(r.atom.loss, f'({x})', r.symbols)} ≤ 0") for x in r.losses]
        return Formulation(lines, r.entries)
    p = r.symbol("p")
    lines = [Line(f"Σᵢ {p}ᵢ·({x}) ≤ 0", f"‹for all ›{p} ∈ D") for x in r.losses]
    if not r.is_mean:
        t, over = r.symbol("t"), f"⟦1⁄{r.level()}⟧"
        lines = [Line(f"{t} + {over}·Σᵢ {p}ᵢ·({x} − {t})₊ ≤ 0", lines[0][1]) for x in r.losses]
    remark = (
        f"Here ${p}ᵢ$ is the probability of scenario $i$. A cutting-plane method adds the "
        "constraint for the worst-case probabilities at each decision, until none is violated."
    )
    return Formulation(lines, r.entries, remarks=[remark], cones="convex")


def _of_wasserstein(r: RiskTerm, ball: Wasserstein, method: str) -> Formulation:
    """Add a margin to the losses, unless the method uses the exact chance constraint of order 1.

    The margin is radius·‖a‖, which for a VaR or CVaR of order 1 is divided by the risk level.
    """
    radius = figure(ball.radius_value())
    is_searched = r.atom.is_quantile and method in ("refine", "mip") and ball.radius_value() > 0
    if ball.order == 1 and is_searched:
        found = _of_transport(r, radius, is_exact=method == "mip")
    else:
        level = r.level(r.joint_size if method == "bonferroni" and r.atom.is_quantile else 1)
        factor = radius if ball.order > 1 or r.is_mean else f"⟦{radius}⁄{level}⟧"
        losses = tuple(f"{loss} + {factor}·‖a‖" for loss in r.losses)
        found = _on_scenarios(replace(r, losses=losses), method)
        if ball.order == 1 and method != "bonferroni" and (r.is_mean or r.joint_size > 1):
            found.remarks.append(
                "With several inequalities or affine pieces, $‖a‖$ is the largest of their norms."
            )
    if found.cones or ball.norm != 2 or r.is_mean or r.atom.loss.form.is_additive:
        return found
    is_linear = all(group.norms.is_constant for group in ball.pieces(r.atom.event))
    return found if is_linear else replace(found, cones="cone")


def _of_transport(r: RiskTerm, radius: str, *, is_exact: bool) -> Formulation:
    """The exact chance constraint under a Wasserstein ball of order 1.

    It is radius·‖a‖ + E[u] ≤ α·t, where uᵢ ≥ 0 and uᵢ ≥ t − max(−Lᵢ, 0). With `is_exact`, binaries
    choose the branch of that maximum. Otherwise a fixed set of discarded scenarios does.
    """
    t, u, alpha = r.symbol("t"), r.symbol("u") + "ᵢ", r.level()
    left = f"{radius}·‖a‖ + {mean_of(r.atom.loss, u, r.symbols)}"
    remarks = [
        "The first constraint says that the radius is too small to move a probability of "
        f"${alpha}$ to violation. A scenario's slack is the amount by which it satisfies the "
        f"inequalities. The variable ${t}$ is the largest slack among the scenarios that would be "
        f"moved, and ${u}$ is the amount by which the slack of scenario $i$ is below ${t}$."
    ]
    remarks += (
        ["The inequalities are first scaled to have the same $‖a‖$."] if r.joint_size > 1 else []
    )
    if r.as_nominal.is_additive:
        remarks.append(
            "Only the right-hand side of an individual constraint is random here, so sorting the "
            "scenarios solves this."
        )
    lines = [Line(f"{left} ≤ {alpha}·{t}", for_each(r.entries))]
    variables = r.entries * (1 + r.scenarios)
    constraints = r.entries + r.scenarios * (r.size + r.entries)
    if not is_exact:
        discarded = r.symbol("G")
        lines += in_scenarios(r, f"+ {t} ≤ {u}", f"i ∉ {discarded}")
        lines += [Line(f"{t} ≤ {u}", f"i ∈ {discarded}"), Line(f"{u} ≥ 0")]
        remarks.append(
            f"The set ${discarded}$ contains the discarded scenarios, whose slack counts as 0."
        )
        return Formulation(lines, constraints, variables, remarks=remarks)
    z, big_m = r.symbol("z") + "ᵢ", r.symbol("M")
    binaries = r.scenarios * r.entries
    lines += in_scenarios(r, f"+ {t} ≤ {u} + {big_m}ᵢ·{z}")
    lines += [Line(f"{t} ≤ {u} + {big_m}·(1 − {z})"), Line(f"{u} ≥ 0,  {z} ∈ {{0, 1}}")]
    remarks.append(
        f"The binary variable ${z}$ is 1 if scenario $i$ is discarded. The big-M constants "
        f"${big_m}$ and ${big_m}ᵢ$ are bounds that follow from the data and your constraints."
    )
    return Formulation(lines, constraints + binaries, variables + binaries, binaries, remarks)


def _of_moments(r: RiskTerm, ball: Moments, method: str) -> Formulation:
    """Under a moment set: mean(L) + κ·sd(L) ≤ 0, or Scarf's bound for the larger of two losses."""
    groups = ball.pieces(r.atom.event)
    losses = [loss.replace("ᵢ", "") for loss in r.losses]
    is_joint = not all(group.each for group in groups)
    if is_joint and not r.atom.is_quantile:
        remark = (
            "For a loss $max(p, q)$, Scarf's bound gives the worst-case expectation as $(E[p + q] "
            "+ sqrt(E[(p − q)²]))/2$, which needs only the two moments."
        )
        lines = [
            Line(f"‹worst-case expectation of ›({loss}) ≤ 0", for_each(r.entries))
            for loss in losses
        ]
        return Formulation(lines, r.entries, remarks=[remark], cones="cone")
    shares = [r.levels[g.entries] / (1 if g.each else g.form.size) for g in groups]
    values = ball.kappa(np.concatenate(shares))
    is_tuned = is_joint and method == "refine"
    kappa = number(values[0]) if np.ptp(values) == 0 and not is_tuned else "κ"
    remarks = [f"$κ$ is {between(values)}{' at first' * is_tuned}."] if kappa == "κ" else []
    if is_joint:
        remarks.append(
            "The inequalities of a joint constraint get equal shares of $α$, which is conservative "
            "by Bonferroni's inequality."
        )
    if is_tuned:
        remarks.append("A local search then moves $α$ to the inequalities where it saves most.")
    cones = "" if all(group.norms.is_constant for group in groups) else "cone"
    count = sum(group.form.size for group in groups)
    remark = "‹for each inequality›" if count > len(losses) else ""
    lines = [Line(f"mean({loss}) + {kappa}·sd({loss}) ≤ 0", remark) for loss in losses]
    return Formulation(lines, count, remarks=remarks, cones=cones)
