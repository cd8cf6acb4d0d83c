"""The units of a model's columns, where no solution is at hand to learn them from."""

from cvxdcc._arguments import Array
from cvxdcc.data.tables import scattered
from cvxdcc.engine.session import Session
from cvxdcc.engine.units import guess_units
from cvxdcc.losses.loss import all_pairs

_SCENARIOS = 12


def typical_units(session: Session) -> Array:
    """Return a size for each column of the plain part, judged with a few scenarios a limit."""
    draft = session.draft()
    for limit in session.limits:
        chosen = scattered(limit.loss.count, _SCENARIOS)
        position, rows = all_pairs(len(chosen), limit.loss.size)
        draft.require_nonneg(-session.rows.of(draft, limit.loss, chosen[position], rows))
    return guess_units(draft.program())[: session.program.width]
