"""Choosing the reformulation for an atom, given its ambiguity set and its parameters' supports."""

from collections.abc import Sequence

from cvxdcc.ambiguity.phi_ball import PhiBall, PhiBallCVaR
from cvxdcc.ambiguity.reformulation import Reformulable
from cvxdcc.ambiguity.robust import Robust
from cvxdcc.ambiguity.wasserstein import Wasserstein
from cvxdcc.ambiguity.wasserstein_observed import WassersteinOnScenarios
from cvxdcc.ambiguity.wasserstein_support import WassersteinOnSupport
from cvxdcc.divergences import AmbiguitySet, Ball
from cvxdcc.errors import InputError
from cvxdcc.losses import RandomParameter


def reformulable(
    atom: str, given: AmbiguitySet | None, parameters: Sequence[RandomParameter]
) -> tuple[Reformulable, AmbiguitySet | None]:
    """Return what reformulates the atom of that name, and the ambiguity set if that uses it."""
    if atom in ("always", "worst_case"):
        return Robust(), None
    bounded = next((p for p in parameters if p.support), None)
    observed = next((p for p in parameters if p.is_on_scenarios), None)
    if isinstance(given, Wasserstein) and observed is not None:
        other = next((p for p in parameters if not p.is_on_scenarios), None)
        if other is not None:
            raise InputError(
                f"{observed} has support='observed', and {other} in the same {atom}(...) has not. "
                f"{given} moves them together, so give both that support."
            )
        return WassersteinOnScenarios(given), given
    if isinstance(given, Wasserstein) and bounded is not None:
        return WassersteinOnSupport(given), given
    if isinstance(given, Reformulable):
        if bounded is not None or observed is not None:
            raise InputError(
                f"{given} has no reformulation on the support of "
                f"{observed if bounded is None else bounded}. Use dcc.Wasserstein, or leave out "
                "support=, which is more conservative."
            )
        return given, given
    assert given is None or isinstance(given, Ball)
    if given is None or atom not in ("worst_case_expectation", "worst_case_cvar"):
        return PhiBall(given), given
    if bounded is not None and given.with_radius(1.0).worst_case_risk(0.0) > 0:
        raise InputError(
            f"{given} can move probability to outcomes in the support of {bounded} that were never "
            f"observed, but {atom} under a φ-ball only reweights the scenarios. Use "
            "dcc.Wasserstein or dcc.KL, or support='observed'."
        )
    return (PhiBallCVaR if atom == "worst_case_cvar" else PhiBall)(given), given
