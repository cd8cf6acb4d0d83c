"""`RiskReport`: a decision's probability of violating a chance constraint."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc._display import Alarm, Caution, Table, html_card, listing, number, one_line, text_card
from cvxdcc._stored import State, Stored
from cvxdcc.atoms.entries import Entries, as_text
from cvxdcc.data.tail import allowance

_SHOWN = 10  # inequalities of a joint constraint in the display
_FIGURES = ("alpha", "alpha_prime", "nominal_risk", "worst_case_risk")


@dataclass(frozen=True, eq=False)
class LawRisk:
    """The risk under the law itself. Unless it `is_exact`, it is a sum over inequalities."""

    nominal: Any
    worst_case: Any
    holds: Array
    is_exact: bool
    is_normal: bool = True


@dataclass(frozen=True, repr=False, eq=False)
class RiskReport(Stored):
    """The risk of a decision. With ``each=True`` the risks are arrays.

    Attributes
    ----------
    alpha : float
        The allowed probability of violation.
    alpha_prime : float or None
        The nominal probability of violation that this allows, under a φ-ball or no ambiguity.
    nominal_risk : float
        The total weight of the violated scenarios.
    worst_case_risk : float
        The largest probability of violation over the ambiguity set. For a joint event
        under `Moments` it is a bound: the sum over the inequalities.
    satisfied : bool
        Whether `nominal_risk` is within `alpha_prime`, for every entry. Where the scenarios are
        draws, an `exact_risk` within `alpha_prime` is enough too. Without an α′,
        `worst_case_risk` must be within `alpha`.
    exact_risk : float or None
        The risk under a SciPy law itself. It is known if each inequality holds one random number,
        and for an individual constraint that is affine in normal data.
    """

    alpha: Any
    alpha_prime: Any
    nominal_risk: Any
    worst_case_risk: Any
    satisfied: bool
    law: LawRisk | None = None
    title: str = "event"
    entries: Entries | None = None
    holds: Any = None  # for each entry
    is_bound: bool = False  # the true worst case may be lower
    entry_risks: Any = None  # of each inequality of a joint constraint
    draws: int = 0  # from a distribution, if the scenarios are those

    @property
    def exact_risk(self) -> Any:
        """The risk in closed form, or None where there is none."""
        return self.law.nominal if self.law is not None and self.law.is_exact else None

    def to_frame(self) -> pd.DataFrame:
        """Return the report as a table.

        Returns
        -------
        pandas.DataFrame
            One row, or with ``each=True`` one for each entry, under the data's labels. The columns
            are the attributes, with `exact_risk` only where there is one. A joint constraint also
            has the nominal risk of each of its inequalities, in a column such as ``risk[fish]``.
        """
        names = _FIGURES if self.exact_risk is None else (*_FIGURES, "exact_risk")
        columns = {name: self.column(name) for name in names}
        columns["satisfied"] = np.ravel(self.satisfied if self.holds is None else self.holds)
        columns |= {f"risk[{name}]": np.array([risk]) for name, risk in self._by_entry()}
        shape = np.shape(self.nominal_risk)
        entries = self.entries if self.entries and shape else Entries(shape)
        return pd.DataFrame(columns, entries.index(self.title))

    def _by_entry(self) -> list[tuple[str, float]]:
        """Return the name and the nominal risk of each inequality of a joint constraint."""
        if self.entry_risks is None or self.entries is None:
            return []
        names = (as_text(name).rstrip(", ") for name in self.entries.index(self.title))
        return list(zip(names, self.entry_risks, strict=True))

    def column(self, name: str) -> Array:
        """Return a figure for each entry; NaN for one that does not apply."""
        return np.resize(np.asarray(getattr(self, name), float), np.size(self.nominal_risk))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RiskReport):
            return NotImplemented
        names = (*_FIGURES, "satisfied")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def _state(self) -> State:
        law = None if self.law is None else dict(vars(self.law))
        entries = None if self.entries is None else self.entries.stored()
        return super()._state() | {"law": law, "entries": entries}

    def _restore(self, state: State) -> None:
        law = None if state["law"] is None else LawRisk(**state["law"])
        entries = None if state["entries"] is None else Entries.from_stored(state["entries"])
        super()._restore(state | {"law": law, "entries": entries})

    def _upgraded(self, attributes: State) -> State:
        if "holds" not in attributes:  # format 1 had one verdict for all entries
            attributes["holds"] = attributes["nominal_risk"] <= allowance(attributes["alpha_prime"])
        return RiskReport(**attributes)._state()

    def verdict(self) -> str:
        """Say whether the constraint holds, and whether it does so only on the scenarios."""
        law = self.law
        if not self.satisfied:
            return Alarm("NOT satisfied")
        if law is not None and law.is_exact and not law.holds.all():
            return Caution("satisfied on the draws only")
        worst = law.worst_case if law is not None and law.holds.all() else self.worst_case_risk
        if self.alpha_prime is not None and np.any(worst > np.add(self.alpha, tol.SUMS_TO_ONE)):
            # α′ = 0, and the ball reaches beyond the data.
            return Caution("satisfied on the scenarios only")
        return "satisfied on the draws" if self._sampling_error() else "satisfied"

    def _sampling_error(self) -> list[tuple[str, str]]:
        """Return a row with the nominal risk's standard error, unless the law itself is judged."""
        law = self.law
        if not self.draws or (law is not None and (law.is_exact or law.holds.all())):
            return []
        level = self.alpha if self.alpha_prime is None else self.alpha_prime
        # A decision that is fitted to the draws may violate none of them.
        risk = np.maximum(np.maximum(self.nominal_risk, level), 1 / (self.draws + 1))
        error = number(np.sqrt(risk * (1 - risk) / self.draws), 2)
        return [
            ("sampling error", f"± {error} on {self.draws:,} draws; dcc.validate tests the law")
        ]

    @property
    def has_ball(self) -> bool:
        return not np.array_equal(self.alpha, self.alpha_prime)

    def risks(self) -> list[tuple[str, str]]:
        """Return the nominal and the worst-case risk as (name, text) pairs."""
        nominal, worst = number(self.nominal_risk), number(self.worst_case_risk)
        law = self.law
        if law is not None and (law.is_exact or law.holds.all()):
            name = "normal law" if law.is_normal else "law"
            both = f"{'' if law.is_exact else 'at most '}{{}} by the {name}, {{}} on the draws"
            nominal = both.format(number(law.nominal), nominal)
            worst = both.format(number(law.worst_case), worst)
        worst = f"at most {worst}" if self.is_bound else worst
        return [("nominal risk", nominal), ("worst-case risk", worst)]

    def _rows(self) -> list[tuple[str, str]]:
        levels = ("α′", self.alpha_prime), ("α", self.alpha)
        rows = [
            (name, risk if level is None else f"{risk} ({symbol} = {number(level)})")
            for (name, risk), (symbol, level) in zip(self.risks(), levels, strict=True)
        ]
        rows += self._sampling_error()
        if not self.satisfied and np.ndim(self.nominal_risk):
            table = self.to_frame()
            failing = table.index[~table["satisfied"].to_numpy()]
            names = [as_text(name) if isinstance(name, tuple) else name for name in failing]
            rows.append(("fails at", listing(names)))
        return rows

    def _riskiest(self) -> list[tuple[str, str]]:
        """Return a row with the inequalities of a joint constraint that are violated most often."""
        risks = sorted((pair for pair in self._by_entry() if pair[1]), key=lambda pair: -pair[1])
        form = "{}" if self.entries and (self.entries.labels or self.entries.parts) else "[{}]"
        pairs = [(form.format(one_line(name, 40)), number(risk)) for name, risk in risks[:_SHOWN]]
        more = f"and {len(risks) - _SHOWN:,} more, in .to_frame()" if risks[_SHOWN:] else ""
        return [("risk by entry", Table.of(pairs, more))] if pairs else []

    def summary(self) -> list[str]:
        """Return the verdict and the figures as lines of a longer display."""
        verdict, (nominal, worst, *rest) = self.verdict(), map(" ".join, self._rows())
        first, second = (worst, nominal) if self.alpha_prime is None else (nominal, worst)
        return [type(verdict)(f"{verdict}: {first}"), *([second] if self.has_ball else []), *rest]

    def _title(self, name: str) -> str:
        verdict = self.verdict()
        return type(verdict)(f"{name}: {verdict}")

    def __repr__(self) -> str:
        return text_card(self._title("RiskReport"), self._rows() + self._riskiest())

    def _repr_html_(self) -> str:
        return html_card(self._title("Risk report"), self._rows() + self._riskiest())
