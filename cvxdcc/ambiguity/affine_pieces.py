"""A loss as the maximum of pieces that are affine in ξ: L = maxⱼ (aⱼ(x)ᵀξ + bⱼ(x)).

Wasserstein and moment sets reach beyond the observations, so they need this form and the norms of
the coefficients aⱼ.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.ambiguity.reformulation import Event
from cvxdcc.errors import InputError, TooLargeError
from cvxdcc.losses import Form, Level, Loss, Norms
from cvxdcc.losses.lookup import has_lookups
from cvxdcc.losses.moments import is_affine_in_data
from cvxdcc.losses.pieces import expand_maxima
from cvxdcc.risk import RiskConstraint

_MOST_PIECES = 4096  # a sum of k maxima has 2ᵏ pieces, so there must be a cap
_PER_INEQUALITY = 64  # the cap for a loss of many inequalities
_OTHERWISE = (
    "Use a φ-ball such as dcc.KL, which takes any convex loss, or dcc.Wasserstein with "
    "support='observed'."
)


@dataclass(frozen=True, eq=False)
class Pieces:
    """The affine pieces that go into one risk constraint.

    Attributes
    ----------
    form : Form
        The pieces.
    norms : Norms
        ‖aⱼ(x)‖ for each piece.
    entries : ndarray
        The entry of the event that each scalar constraint belongs to.
    each : bool
        Whether each piece is a whole entry. If not, they are all the pieces of one entry.
    is_bound : bool
        Whether they are not affine after all, and the norms are Lipschitz constants.
    """

    form: Form
    norms: Norms
    entries: Array
    each: bool
    is_bound: bool = False

    def loss(self, event: Event) -> Loss:
        return replace(event.loss, form=self.form)

    def with_entries(self, constraint: RiskConstraint) -> tuple[RiskConstraint, Array]:
        """Return a constraint on these pieces as an item of a `Reformulation`."""
        return constraint, np.resize(self.entries, constraint.loss.size if constraint.each else 1)

    def level(self, event: Event) -> Level:
        return event.level.map(itemgetter(self.entries if self.each else self.entries[0]))


def affine_pieces(
    event: Event, owner: object, key: Hashable, metric: Callable[[], Array], order: float
) -> list[Pieces]:
    """Return the entries that are affine as one group, and each other entry as a group of its own.

    The norms are ‖metric·aⱼ‖ of the given order. `key` stands for the metric in a cache, and
    `owner` names the ambiguity set in an error.
    """
    notes = _cvxpy.notes(event.loss.form)
    key = f"pieces {event.joint} {order} {key} {event.checksums}"
    if key not in notes:
        form, rows = _checked_pieces(event, owner)
        norms = Norms.of(replace(event.loss, form=form), metric(), order)
        entries = np.zeros_like(rows) if event.joint else rows
        counts, ordered = np.bincount(entries), np.argsort(entries, kind="stable")
        alone = ordered[counts[entries[ordered]] == 1]
        found = [Pieces(form.taken(alone), norms.rows(alone), entries[alone], each=True)]
        for own in np.split(ordered, np.cumsum(counts)[:-1]):
            if len(own) > 1:
                found.append(Pieces(form.taken(own), norms.rows(own), entries[own[:1]], each=False))
        notes[key] = found if len(alone) else found[1:]
    return list(notes[key])


def has_too_many_pieces(loss: Loss) -> bool:
    return expanded(loss)[0].size > _most(loss)


def expanded(loss: Loss) -> tuple[Form, Array]:
    """Return the pieces and the inequality of each. It stops once there are too many."""
    notes = _cvxpy.notes(loss.form)
    if "opened" not in notes:
        notes["opened"] = expand_maxima(loss.form, most=_most(loss))
    form, rows = notes["opened"]
    return form, rows


def _most(loss: Loss) -> int:
    return max(_MOST_PIECES, _PER_INEQUALITY * loss.size)


def _checked_pieces(event: Event, owner: object) -> tuple[Form, Array]:
    if has_too_many_pieces(event.loss):
        raise TooLargeError(
            f"{owner} needs this {event.name}(...) as a maximum of affine functions, and its sum "
            f"of maxima has over {_most(event.loss):,} of them. If each maximum depends on one "
            "component of the data, a Wasserstein ball takes it with order=1, or with order=inf "
            "and norm=inf. Otherwise give each term an atom of its own, which is more "
            "conservative, or use a φ-ball such as dcc.KL."
        )
    form, rows = expanded(event.loss)
    if has_lookups(form):
        raise InputError(
            f"{owner} reaches beyond the scenarios, where a rule with basis='tree' has no value. "
            f"{_OTHERWISE}"
        )
    if not is_affine_in_data(form):
        raise InputError(
            f"{owner} takes only losses that are affine in the random parameters, or maxima of "
            f"such (max, maximum, abs, pos), and that of this {event.name} is not. {_OTHERWISE}"
        )
    if not all(source.node.is_affine() for source in form.random_part().shared()):
        raise InputError(
            f"{owner} cannot take a random parameter times a nonlinear term: it lets the parameter "
            f"change sign, and the loss is then not convex. {_OTHERWISE}"
        )
    return form, rows


def check_level(alpha: Array, owner: object, *, is_chance: bool) -> Array:
    if np.min(alpha) <= 0 or (is_chance and np.max(alpha) >= 1):
        raise InputError(
            f"Under {owner} α must lie strictly between 0 and 1. Ask for a probability such as "
            "0.99. For certainty, give the random parameter a support, and use dcc.always."
        )
    return alpha
