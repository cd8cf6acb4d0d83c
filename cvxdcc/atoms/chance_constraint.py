"""The constraint that a comparison with `prob` returns."""

from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array, unwrapped
from cvxdcc._display import html_card, number
from cvxdcc.atoms.measures import TailAtom
from cvxdcc.atoms.report import RiskReport
from cvxdcc.data.tables import blocks
from cvxdcc.data.tail import allowance
from cvxdcc.errors import NoValueError, UsageError, warn
from cvxdcc.losses.random_parameter import CHAINED
from cvxdcc.losses.scenarios import Scenarios


class ChanceConstraint(cp.NonNeg):
    """An ambiguous chance constraint. Make one by comparing `prob` with a level.

    It is a CVXPY constraint: plain ``problem.solve()`` imposes its CVaR surrogate at α′, and
    `solve` offers the other methods. Its `dual_value` is the rate at which the objective improves
    as every inequality of the event is loosened; with ``each=True`` there is one for each entry.

    Examples
    --------
    >>> xi = dcc.RandomParameter(np.arange(1, 101), ambiguity=dcc.KL(0.01), name="xi")
    >>> x = cp.Variable(name="x", value=98.0)
    >>> service = dcc.prob(xi <= x) >= 0.95
    >>> service
    prob(xi <= x) >= 0.95, α = 0.05 → α′ = 0.02498
    >>> service.report()
    RiskReport: satisfied
      nominal risk     0.02 (α′ = 0.02498)
      worst-case risk  0.04276 (α = 0.05)
    """

    def __new__(cls, *args: Any) -> Any:
        # To fill in parameters, CVXPY calls the class on the plain surrogate and the id.
        return cp.NonNeg(*args) if len(args) == 2 else super().__new__(cls)

    def __init__(self, *args: Any) -> None:
        raise UsageError("Make a chance constraint by comparing: dcc.prob(event) >= 0.95.")

    @classmethod
    def of(cls, atom: TailAtom, text: str) -> "ChanceConstraint":
        """Make the constraint that the VaR `atom` is at most 0."""
        constraint = cls.__new__(cls)
        constraint.atom, constraint._text = atom, text
        cp.NonNeg.__init__(constraint, -atom)
        return constraint

    def with_atom(self, atom: TailAtom) -> "ChanceConstraint":
        constraint = self.of(atom, self._text)
        constraint.label = self.label
        return constraint

    @property
    def alpha(self) -> Any:
        """The allowed probability of violation; an array with ``each=True``."""
        return unwrapped(self.atom.risk.alpha())

    @property
    def alpha_prime(self) -> Any:
        """The perturbed risk level α′ at the present α and radius."""
        return unwrapped(self.atom.risk.alpha_prime())

    def report(self) -> RiskReport:
        """Return the risk at the variables' present values, solved or set by hand.

        Returns
        -------
        RiskReport
        """
        return self.judged(self._nominal_risk(self.violated()))

    def judged(self, nominal: Array) -> RiskReport:
        """Return the report on a decision that has this nominal risk."""
        alpha_prime, worst = self.alpha_prime, unwrapped(self._worst_case(nominal))
        satisfied = bool((nominal <= allowance(alpha_prime)).all())
        return RiskReport(self.alpha, alpha_prime, unwrapped(nominal), worst, satisfied)

    def worst_case_weights(self) -> Array:
        """Return the weights inside the ball under which the present decision fails most.

        If no scenario fails, these are the nominal weights. A warning then says so where the ball
        also holds distributions outside the scenarios.

        Returns
        -------
        numpy.ndarray
            One weight a scenario. With ``each=True`` the shape is ``(N, *constraint.shape)``.
        """
        failed, scenarios = self.violated(), self.atom.loss.scenarios
        nominal = self._nominal_risk(failed).ravel()
        worst = self._worst_case(nominal)
        if np.any((nominal == 0) & (worst > 0)):
            warn(
                f"No scenario fails, so the worst case lies outside the scenarios: "
                f"{self.atom.risk.ball} can move probability {worst[nominal == 0][0]:.3g} to "
                "outcomes that were never seen. The weights returned are the nominal ones."
            )
        with np.errstate(invalid="ignore", divide="ignore"):
            factors = np.where(failed, worst / nominal, (1 - worst) / (1 - nominal))
        factors[:, nominal == 0] = 1.0
        total = self.atom.pairing.count
        weights = np.zeros((total, len(nominal)))
        weights[scenarios.rows] = factors * scenarios.weights[:, None]
        return weights.reshape(total, *self.shape)

    @property
    def residual(self) -> Any:
        """How far the loss's VaR at α′ is above 0; 0 where the constraint is satisfied."""
        value = self.atom.value
        if value is None:
            return None
        fails = self._nominal_risk(self.violated()) > allowance(self.alpha_prime)
        return np.where(fails, np.maximum(value, 0), 0.0)

    def violation(self) -> float:
        """Return the norm of `residual`."""
        self._require_values()
        return float(np.linalg.norm(np.ravel(self.residual)))

    def violated(self, on: Scenarios | None = None) -> Array:
        self._require_values()
        return self.atom.loss.violated(self.atom.tolerance(), each=not self.atom.joint, on=on)

    def _nominal_risk(self, failed: Array) -> Array:
        weights = self.atom.loss.scenarios.weights
        if np.ptp(weights) == 0:  # counting gives 5/100 exactly
            return (failed.sum(axis=0) / len(failed)).reshape(self.shape)
        risk = np.sum([weights[rows] @ failed[rows] for rows in blocks(*failed.shape)], axis=0)
        return np.minimum(risk, 1.0).reshape(self.shape)

    def _worst_case(self, nominal: Array) -> Array:
        ball = self.atom.risk.ball
        return nominal if ball is None else np.asarray(ball.worst_case_risk(nominal))

    def _require_values(self) -> None:
        unset = self.atom.unset()
        if unset is not None:
            raise NoValueError(
                f"{unset} has no value, so the risk is unknown. Solve the problem first, or set "
                f"{unset}.value."
            )

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Constraint:
        """Return the constraint itself or, on other arguments, a plain one with the same id."""
        return self if args is None else cp.NonNeg(args[0], self.id)

    def is_dqcp(self) -> bool:
        """Tell whether the constraint is DQCP, which it always is."""
        return self.atom.is_quasiconvex()

    def name(self) -> str:
        """Return the constraint as it was written."""
        return str(self._text)

    def __bool__(self) -> NoReturn:
        raise UsageError(f"{CHAINED} To test a decision, use constraint.report().satisfied.")

    def title(self) -> str:
        return str(self.label or self._text)

    def _levels(self) -> str:
        if not self.atom.risk.is_set:
            return "α is not set"
        return f"α = {number(self.alpha)} → α′ = {number(self.alpha_prime)}"

    def __repr__(self) -> str:
        return f"{self}, {self._levels()}"

    def _repr_html_(self) -> str:
        rows = [
            ("risk level", self._levels()),
            ("ambiguity", str(self.atom.risk.ball or "none")),
            ("scenarios", f"{self.atom.loss.count:,}"),
        ]
        return html_card(str(self), rows)
