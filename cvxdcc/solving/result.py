"""What `solve` returns."""

from dataclasses import dataclass, field

from cvxdcc._display import html_card, number, text_card
from cvxdcc.atoms.report import RiskReport


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`. The decision itself is in the variables.

    Attributes
    ----------
    status : str
        In CVXPY's words. "optimal", "infeasible" and "unbounded" are verified for the method's
        program. What could not be verified ends in "_inaccurate".
    value : float or None
        The objective at the decision; infinite or None without one.
    bound : float or None
        A proven bound on the exact optimum, from ``method="mip"``.
    method : str
        The method that was used.
    seconds : float
        The time that the whole call took.
    reports : list of RiskReport
        One for each chance constraint, in the problem's order; empty without a decision.
    """

    status: str
    value: float | None
    bound: float | None
    method: str
    seconds: float
    reports: list[RiskReport]
    names: list[str] = field(default_factory=list)
    note: str = ""

    def _rows(self) -> list[tuple[str, str]]:
        figures = {"value": self.value, "bound": self.bound}
        rows = [(name, f"{value:.8g}") for name, value in figures.items() if value is not None]
        rows.append(("seconds", f"{self.seconds:.2f}"))
        for name, report in list(zip(self.names, self.reports, strict=False))[:10]:
            risk = (
                f"risk {number(report.nominal_risk)} (α′ = {number(report.alpha_prime)}), "
                f"worst case {number(report.worst_case_risk)} (α = {number(report.alpha)})"
            )
            rows += [("constraint", name), ("", f"{report.verdict()}: {risk}")]
        if len(self.reports) > 10:
            rows.append(("", f"and {len(self.reports) - 10} more, in .reports"))
        return rows + [("note", self.note)] * bool(self.note)

    def __repr__(self) -> str:
        return text_card(f"Result: {self.status}, by {self.method}", self._rows())

    def _repr_html_(self) -> str:
        return html_card(f"Result: {self.status}, by {self.method}", self._rows())
