"""The nodes that stand for our atoms in CVXPY's trees, and how to find them there."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Self, cast

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._display import number
from cvxdcc._progress import Progress
from cvxdcc.ambiguity.choice import reformulable
from cvxdcc.ambiguity.reformulation import Event
from cvxdcc.ambiguity.robust import Robust
from cvxdcc.atoms.checks import check_exponents
from cvxdcc.atoms.decision_rule import decision_rules
from cvxdcc.data.tail import allowance
from cvxdcc.divergences import AmbiguitySet
from cvxdcc.errors import InputError, warn
from cvxdcc.losses import Loss, Pairing, Scenarios, has_stages
from cvxdcc.losses.labels import by_entry
from cvxdcc.losses.level import Level, RiskLevel
from cvxdcc.losses.random_parameter import ordinary_parameters, random_parameters
from cvxdcc.losses.text import as_typed
from cvxdcc.methods import cvar
from cvxdcc.risk import CoherentRiskConstraint, ExpectationConstraint, RiskConstraint

_FEW_FAILURES = 10  # with k draws in the tail, the risk has a relative error of 1/√k


class RiskAtom(_cvxpy.OnDemand):
    """An atom that turns a random expression into a deterministic one.

    `solve` replaces it, and never builds its extensive form. Only plain CVXPY needs that. Until it
    asks, the atom holds a *sketch*: the extensive form on one scenario (see `OnDemand`).

    Attributes
    ----------
    tree : cvxpy.Expression
        The argument, written as for one scenario.
    loss : Loss
        The argument, compiled, on the present scenarios.
    """

    _level_parameters: tuple[cp.Parameter, ...] = ()  # those in α and in the radius

    def __init__(self, tree: cp.Expression, loss: Loss, shape: tuple[int, ...]) -> None:
        self.tree, self.loss, self._own_shape = tree, loss, shape
        self._checksums = self._first_checksums = [p.checksum for p in random_parameters(tree)]
        self._sketch = self._build(1)
        super().__init__(self._sketch)

    @property
    def is_on_support(self) -> bool:
        """Whether it is the maximum over a box or a convex set."""
        return False

    def notice_edits(self) -> list[int]:
        """Return the data's checksums, and update `loss` if an array has been changed in place."""
        parameters = random_parameters(self.tree)
        for parameter in parameters:
            parameter.notice_edits()
        checksums = [parameter.checksum for parameter in parameters]
        if checksums != self._checksums:
            self._checksums = checksums
            self.loss = self.loss.on(Scenarios.paired(parameters))
            if self._is_complete:
                warn(f"{self._changed()} Plain problem.solve() may go on using the old values.")
        return checksums

    def _changed(self) -> str:
        return (
            f"An array behind {self.tree} has been changed in place. Use dcc.solve(problem), which "
            "sees that, or build the model again."
        )

    def constants(self) -> list[cp.Constant]:
        """CVXPY calls this before it compiles, so refuse here what it would get wrong."""
        check_exponents(self.tree)
        if self.notice_edits() != self._first_checksums:
            raise InputError(self._changed())
        return super().constants()

    def with_tree(self, tree: cp.Expression) -> Self:
        """Return the same atom on another expression, without repeating its warnings."""
        raise NotImplementedError

    def _flat_expression(self, count: int | None) -> cp.Expression:
        """Return the extensive form as a vector, on the first `count` scenarios or on all."""
        raise NotImplementedError

    def _flat_value(self) -> Array:
        """Return the value as a vector, at the variables' present values."""
        raise NotImplementedError

    def true_value(self, loss: Loss) -> Array:
        """Return its value without ambiguity, given its loss on the true distribution."""
        raise NotImplementedError

    def _full(self) -> cp.Expression:
        return self._build(None)

    def _build(self, count: int | None) -> cp.Expression:
        """Return `_flat_expression` with the atom's shape, sign and variables."""
        flat = self._flat_expression(count)
        present = _cvxpy.contents(flat).variables
        reserved = [
            v for p in random_parameters(self.tree) if p.support for v in p.support.reserved
        ]
        for variable in [*_cvxpy.contents(self.tree).variables.values(), *reserved]:
            if variable.id not in present:  # sliced away, yet the user expects it to get a value
                flat = flat + 0 * cp.sum(variable)
        built = cp.reshape(flat, self._own_shape, order="C")
        return _cvxpy.signed_like(built, self.tree) if any(self.sign_from_args()) else built

    def _value_impl(self) -> Any:
        if self.unset() is not None:
            return None
        self.notice_edits()
        with showing_progress(self.loss):
            return self._flat_value().reshape(self.shape)[()]

    def unset(self) -> cp.Expression | None:
        """Return a variable or parameter of the user's that has no value, if there is one."""
        leaves = [*self._level_parameters, *own_variables(self), *self.parameters()]
        return next((leaf for leaf in leaves if leaf.value is None), None)

    def variables(self) -> list[cp.Variable]:
        found = _cvxpy.contents(self._sketch).variables.values()
        return [variable for variable in found if not isinstance(variable, _cvxpy.Unlisted)]

    def parameters(self) -> list[cp.Parameter]:
        found = [*ordinary_parameters(self._sketch), *ordinary_parameters(self.tree)]
        return list({p.id: p for p in (*found, *self._level_parameters)}.values())


class Expectation(RiskAtom):
    """The nominal mean."""

    def __init__(self, tree: cp.Expression, *, check: bool = False) -> None:
        super().__init__(tree, Loss.of(tree, check=check), tree.shape)

    def with_tree(self, tree: cp.Expression) -> Self:
        return type(self)(tree)

    def _flat_expression(self, count: int | None) -> cp.Expression:
        if count is None and not self.loss.form.is_separable:
            self.loss.check_size()
        return self.loss.mean(count)

    def _flat_value(self) -> Array:
        return self.loss.mean_values()

    def true_value(self, loss: Loss) -> Array:
        return loss.mean_values().reshape(self.shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.tree.is_nonneg(), self.tree.is_nonpos()

    # A zero in the sketch's one scenario can hide a curvature that the others have.
    def is_convex(self) -> bool:
        return bool(self.args[0].is_convex()) and self._curvature[0]

    def is_concave(self) -> bool:
        return bool(self.args[0].is_concave()) and self._curvature[1]

    def validate_arguments(self) -> None:
        self._curvature = bool(self.tree.is_convex()), bool(self.tree.is_concave())

    def name(self) -> str:
        return f"expectation({as_typed(self.tree)})"


class TailAtom(RiskAtom):
    """A worst-case VaR, CVaR, mean or maximum of each entry, or with `joint` of the largest.

    A chance constraint holds exactly if its VaR is at most 0. In plain CVXPY, the CVaR stands in
    for a VaR as its convex inner approximation. The arguments `measure`, `name` and `joint` are
    those of `Event`. With `complement`, `level` is 1 − α. With `check`, it checks the loss and
    warns of a questionable level.

    Attributes
    ----------
    risk : RiskLevel
        α, α′ and the user's ambiguity set.
    ambiguity : Reformulable
        What reformulates the atom under that set, or without one.
    pairing : Pairing
        How the observations of its random parameters combine into scenarios.
    quantile : bool
        Whether it is a VaR.
    auxiliaries : list of cvxpy.Variable
        The variables that the extensive form adds, which are hidden from the user.
    """

    def __init__(
        self,
        tree: cp.Expression,
        level: Any,
        measure: type[RiskConstraint],
        name: str,
        *,
        joint: bool = False,
        complement: bool = False,
        ball: AmbiguitySet | None = None,
        check: bool = False,
    ) -> None:
        loss = Loss.of(tree, check=check)
        shape = () if joint else tree.shape
        parameters = random_parameters(tree)
        self.pairing = Pairing(parameters)
        self.ambiguity, ball = reformulable(name, ball or parameters[0].ambiguity, parameters)
        lightest = 0.0 if self.pairing.is_exact else loss.scenarios.weights.min()
        level = level if joint else by_entry(level, tree)
        options = {"complement": complement, "perturbs": self.ambiguity.has_alpha_prime}
        quiet = not check or measure is ExpectationConstraint
        self.risk = RiskLevel(level, ball, shape, lightest, quiet=quiet, **options)
        if not self.ambiguity.accepts(measure):
            raise InputError(f"{name} has no reformulation under {ball}. Leave out ambiguity=.")
        if has_stages(loss.form) and not self.ambiguity.takes_stages:
            raise InputError(
                f"{ball} cannot take a second stage: its worst case lies beyond the scenarios, and "
                "the value of a recourse there is not known. Use a φ-ball such as dcc.KL, "
                "Wasserstein with support='observed', or a dcc.DecisionRule."
            )
        self._level_parameters = self.risk.perturbed.parameters
        self._event = Event(tree, loss, self.risk.perturbed, joint, measure, name, parameters)
        self.is_quantile = self._event.is_chance
        for rule in decision_rules(tree) if check and not self.is_on_support else ():
            rule.warn_if_overfitted()
        self._plain = self.ambiguity.reformulate(replace(self._event, is_plain=True))
        convex = [cvar.approximate(constraint) for constraint, _ in self._plain.risk_constraints]
        self._convex = cast(list[CoherentRiskConstraint], convex)
        self.auxiliaries = [*self._plain.variables, *(v for c in self._convex for v in c.variables)]
        super().__init__(tree, loss, shape)

    @property
    def event(self) -> Event:
        """What the atom states, on the present data."""
        return replace(self._event, loss=self.loss)

    @property
    def is_robust(self) -> bool:
        """Whether it is the maximum over the support, which has no risk level and no radius."""
        return isinstance(self.ambiguity, Robust)

    @property
    def is_on_support(self) -> bool:
        return self.is_robust and self._event.has_support

    def with_tree(self, tree: cp.Expression) -> Self:
        return self.with_risk(tree=tree)

    def _full(self) -> cp.Expression:
        self.warn_of_few_draws()
        return super()._full()

    def warn_of_few_draws(self) -> None:
        """Warn if so few draws may be violated that the out-of-sample risk is left to chance."""
        is_drawn = all(p.distribution is not None for p in self._event.parameters)
        if self.pairing.is_exact or not (is_drawn and self.is_quantile and self.risk.is_set):
            return
        level = float(np.min(self.risk.alpha_prime()))
        draws = max(len(p.weights) for p in self._event.parameters if not p.is_exact)
        # Below one draw, the level has had a warning of its own.
        if self.ambiguity.has_alpha_prime and 1 <= allowance(level) * draws < _FEW_FAILURES:
            warn(
                f"At α′ = {level:.3g} only {int(allowance(level) * draws)} of the {draws:,} draws "
                "may be violated, so the true risk of the decision may be several times α′. Pass "
                f"draws={math.ceil(100 / allowance(level)):_} to RandomParameter, which puts 100 "
                "in the tail, or use dcc.calibrate, which draws as many as it needs."
            )

    def with_risk(
        self, *, alpha: Any = None, ball: Any = None, tree: Any = None, is_nominal: bool = False
    ) -> Self:
        """Return the same atom at another α, under another ambiguity set or on another argument.

        With `is_nominal`, it has only the ambiguity set of that argument's parameters, if any.
        """
        event, risk = self._event, self.risk
        is_kept = alpha is None or event.is_mean or self.is_robust
        level, complement = (risk.given, risk.complement) if is_kept else (alpha, False)
        options: dict[str, Any] = {"joint": event.joint, "complement": complement}
        tree = self.tree if tree is None else tree
        ball = None if is_nominal else ball or risk.ball
        return type(self)(tree, level, event.measure, event.name, ball=ball, **options)

    def _flat_expression(self, count: int | None) -> cp.Expression:
        parts = [constraint.expression(count) for constraint in self._convex]
        flat = cp.hstack(parts) if parts[1:] else parts[0]
        if self._plain.constraints:
            flat = _cvxpy.SubjectTo(flat, list(self._plain.constraints))
        entries = np.concatenate([own for _, own in self._plain.risk_constraints])
        if len(entries) == self._event.size:
            return flat if (np.diff(entries) == 1).all() else flat[np.argsort(entries)]
        # An entry with several constraints is their maximum. Repeats fill up its column.
        counts, order = np.bincount(entries), np.argsort(entries, kind="stable")
        table = order[np.cumsum(counts) - counts + np.arange(counts.max())[:, None] % counts]
        columns = cp.reshape(flat[table.ravel()], table.shape, order="C")
        return cp.max(_cvxpy.unbounded(columns), axis=0)

    def _flat_value(self) -> Array:
        return self.ambiguity.value(self.event)

    def true_value(self, loss: Loss) -> Array:
        event = replace(self._event, loss=loss, level=Level(self.risk.alpha().ravel()))
        return event.nominal().values(loss).reshape(self.shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.tree.is_nonneg(), False

    def is_constant(self) -> bool:
        return False

    def is_concave(self) -> bool:
        return False

    def name(self) -> str:
        given = self.risk.given
        level = given if isinstance(given, cp.Expression) else number(given)
        rest = "" if self._event.is_mean or self.is_robust else f", {level}"
        return f"{self.function_name}({as_typed(self.tree)}{rest})"

    @property
    def function_name(self) -> str:
        return "value_at_risk" if self.is_quantile else self._event.name


def showing_progress(loss: Loss) -> AbstractContextManager[object]:
    """Show progress while a loss is evaluated, if that takes solves."""
    return Progress.unless_begun("recourse") if has_stages(loss.form) else nullcontext()


def risk_atoms(*nodes: Any) -> list[RiskAtom]:
    """Return the atoms in expressions or constraints, those inside other atoms too."""
    for node in (below for root in nodes for below in _cvxpy.not_noted(root, "atoms")):
        inside = risk_atoms(node.tree) if isinstance(node, RiskAtom) else []
        parts = [atom for arg in _cvxpy.arguments(node) for atom in _cvxpy.notes(arg)["atoms"]]
        found = [node, *inside] if isinstance(node, RiskAtom) else parts
        _cvxpy.notes(node)["atoms"] = list({id(atom): atom for atom in found}.values())
    return [atom for root in nodes for atom in _cvxpy.notes(root)["atoms"]]


def ambiguous_atoms(*nodes: Any) -> list[TailAtom]:
    """Return those among the atoms that take the worst case over an ambiguity set, if given one."""
    return [a for a in risk_atoms(*nodes) if isinstance(a, TailAtom) and not a.is_robust]


def own_variables(*nodes: Any) -> list[cp.Variable]:
    """Return the user's variables in expressions or constraints, without the atoms' own."""
    tails = [atom for atom in risk_atoms(*nodes) if isinstance(atom, TailAtom)]
    hidden = {v.id for atom in tails for v in atom.auxiliaries}
    found = {k: v for node in nodes for k, v in _cvxpy.contents(node).variables.items()}.values()
    dummies = _cvxpy.ReservedVariable | _cvxpy.Hint
    return [v for v in found if not (v.id in hidden or isinstance(v, dummies))]


def first_unset(*nodes: Any) -> cp.Expression | None:
    """Return a variable or parameter of the user's that has no value, if the nodes hold one."""
    leaves = [*own_variables(*nodes), *(p for node in nodes for p in ordinary_parameters(node))]
    return next((leaf for leaf in leaves if leaf.value is None), None)
