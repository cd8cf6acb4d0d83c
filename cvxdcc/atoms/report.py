"""How a decision fares against a chance constraint, on the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxdcc._display import html_card, number, text_card


@dataclass(frozen=True, repr=False, eq=False)
class RiskReport:
    """The risk of a decision. With ``each=True`` the four risks are arrays.

    Attributes
    ----------
    alpha : float
        The allowed probability of violation.
    alpha_prime : float
        The nominal probability of violation that this allows, given the ambiguity.
    nominal_risk : float
        The weight of the scenarios that fail.
    worst_case_risk : float
        The most probability that a distribution in the ball gives to failure.
    satisfied : bool
        Whether `nominal_risk` is within `alpha_prime`, for every entry.
    """

    alpha: Any
    alpha_prime: Any
    nominal_risk: Any
    worst_case_risk: Any
    satisfied: bool

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RiskReport):
            return NotImplemented
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())

    def verdict(self) -> str:
        if self.satisfied and np.any(self.worst_case_risk > np.add(self.alpha, 1e-6)):
            return "satisfied on the scenarios only"  # α′ = 0, and the ball reaches beyond them
        return "satisfied" if self.satisfied else "NOT satisfied"

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("nominal risk", f"{number(self.nominal_risk)} (α′ = {number(self.alpha_prime)})"),
            ("worst-case risk", f"{number(self.worst_case_risk)} (α = {number(self.alpha)})"),
        ]

    def __repr__(self) -> str:
        return text_card(f"RiskReport: {self.verdict()}", self._rows())

    def _repr_html_(self) -> str:
        return html_card(f"Risk report: {self.verdict()}", self._rows())
