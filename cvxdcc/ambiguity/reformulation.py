"""What every ambiguity set provides: the way from an `Event` to a `Reformulation`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import cvxpy as cp

from cvxdcc._arguments import Array
from cvxdcc.losses import Level, Loss, RandomParameter
from cvxdcc.risk import CVaRConstraint, ExpectationConstraint, RiskConstraint
from cvxdcc.risk.chance import NominalChanceConstraint


@dataclass(frozen=True, eq=False)
class Event:
    """What an atom states: that a risk measure of a loss is at most 0 under all distributions.

    Attributes
    ----------
    tree : cvxpy.Expression
        The loss as an expression.
    loss : Loss
    level : Level
        One number for each entry of the atom: α′ where the set has one, and otherwise α. For a
        mean it is 1.
    joint : bool
        Whether the measure applies to the largest inequality. If not, each is an entry.
    measure : type
        The class of the constraint that it would be without ambiguity.
    name : str
        The name of the atom, for messages.
    parameters : sequence of RandomParameter
    is_plain : bool
        Whether it goes to plain CVXPY, and so must follow later changes of every parameter.
    """

    tree: cp.Expression
    loss: Loss
    level: Level
    joint: bool
    measure: type[RiskConstraint]
    name: str
    parameters: Sequence[RandomParameter]
    is_plain: bool = False

    @property
    def is_chance(self) -> bool:
        return self.measure is NominalChanceConstraint

    @property
    def is_mean(self) -> bool:
        return self.measure is ExpectationConstraint

    @property
    def has_support(self) -> bool:
        """Whether some random parameter has a box or a convex set as its support."""
        return any(parameter.support for parameter in self.parameters)

    @property
    def size(self) -> int:
        return 1 if self.joint else self.loss.size

    @property
    def checksums(self) -> list[int]:
        """They stand for the data's present values, in the key of anything that is cached."""
        return [parameter.checksum for parameter in self.parameters]

    def nominal(self) -> RiskConstraint:
        """Return the constraint under the nominal distribution alone."""
        each = not self.joint or self.loss.size == 1
        level = self.level if each else self.level.map(itemgetter(0))
        return self.measure(self.loss, level, each=each)


@dataclass(frozen=True)
class Reformulation:
    """Constraints that together say that an event holds over an ambiguity set.

    Attributes
    ----------
    risk_constraints : sequence of (RiskConstraint, ndarray)
        Each comes with the entry of the event that each of its scalar constraints belongs to.
        Every entry must have at least one.
    variables : sequence of cvxpy.Variable
        New variables, such as the dual variables of the worst-case problem. They may occur in the
        losses and in `constraints`, and are hidden from the user.
    constraints : sequence of cvxpy.Constraint
        Deterministic constraints.
    """

    risk_constraints: Sequence[tuple[RiskConstraint, Array]]
    variables: Sequence[cp.Variable] = ()
    constraints: Sequence[cp.Constraint] = ()

    @classmethod
    def joined(cls, parts: Sequence["Reformulation"]) -> "Reformulation":
        return cls(
            [pair for part in parts for pair in part.risk_constraints],
            [variable for part in parts for variable in part.variables],
            [constraint for part in parts for constraint in part.constraints],
        )


class WorstCaseRisk(NamedTuple):
    """For each entry: the largest probability of violation, and whether it is within α."""

    risk: Array
    holds: Array
    is_bound: bool = False  # the true worst case may be lower


class Reformulable(ABC):
    """An ambiguity set's part in solving. All values are at the decision of the event's loss."""

    has_alpha_prime = False
    takes_stages = False  # whether a loss may hold a second stage

    @abstractmethod
    def reformulate(self, event: Event) -> Reformulation:
        """Return constraints under which the event's worst-case risk measure is at most 0."""

    @abstractmethod
    def value(self, event: Event) -> Array:
        """Return each entry's worst-case VaR, CVaR or mean."""

    @abstractmethod
    def accepts(self, measure: type[RiskConstraint]) -> bool:
        """Tell whether it has a reformulation for a risk measure."""

    def worst_risk(self, risk: Array) -> Array:
        """Return the worst-case risk, given that of the reformulation's chance constraint."""
        return risk

    def check_method(self, method: str, event: Event) -> None:  # noqa: B027
        """Refuse a method that has no sound formulation here, naming one that has."""


class ChanceReformulable(Reformulable):
    """A set that takes chance constraints, as well as CVaR and the mean."""

    @abstractmethod
    def assess(self, event: Event, nominal: Array) -> WorstCaseRisk:
        """Return the worst-case risk of a chance event, given each entry's nominal risk."""

    @abstractmethod
    def worst_distribution(self, event: Event) -> tuple[Array, Array]:
        """Return the values and the probabilities of a joint event's loss in the worst case."""

    @abstractmethod
    def candidate_radii(self, event: Event, alphas: Array) -> list[float]:
        """List the radii for `calibrate` to try, from the most conservative down."""

    def accepts(self, measure: type[RiskConstraint]) -> bool:
        return measure in (NominalChanceConstraint, CVaRConstraint, ExpectationConstraint)
