"""Compiling plain CVXPY to a `Program`, once, together with expressions to be used in more rows."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.engine.affine import Affine
from cvxdcc.engine.cones import Cone, Cones, Kind
from cvxdcc.engine.program import Draft, Program
from cvxdcc.errors import InputError


def tied(
    vectors: Sequence[cp.Expression],
) -> tuple[list[tuple[cp.Variable, list[int]]], list[cp.Constraint]]:
    """Tie new variables to the vectors: equal to the affine, above the convex, below the concave.

    Each variable comes with the positions of the vectors that it holds, end to end.
    """
    sides = [0 if v.is_affine() else 1 if v.is_convex() else -1 for v in vectors]
    holders, ties = [], []
    for side in sorted(set(sides)):
        positions = [i for i, own in enumerate(sides) if own == side]
        whole = (
            cp.hstack([vectors[i] for i in positions]) if positions[1:] else vectors[positions[0]]
        )
        holder = cp.Variable(whole.size)
        holders.append((holder, positions))
        ties.append(
            holder == whole if not side else holder >= whole if side > 0 else holder <= whole
        )
    return holders, ties


class Compiled:
    """A problem's `program`, and each of some `vectors` as an `Affine` in its columns.

    A convex vector is given by its epigraph, so it may be used as the DCP rules allow.
    """

    def __init__(
        self,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        vectors: Sequence[cp.Expression] = (),
    ) -> None:
        holders, ties = tied(vectors)
        self._matrices = m = _cvxpy.to_matrices(
            cp.Problem(cp.Minimize(cost), [*constraints, *ties])
        )
        whole, self._turn = _program(m)
        # Each holder's entry stands in one row, which says what it is in the other columns.
        held = np.concatenate([[], *(m.first_column[h.id] + np.arange(h.size) for h, _ in holders)])
        self._held, self._columns = held.astype(int), np.ones(whole.width, dtype=bool)
        self._columns[self._held] = False
        own, A = sparse.csc_array(whole.A[:, self._held]), whole.A[:, self._columns]
        self._rows = np.ones(len(whole.b), dtype=bool)
        self._rows[own.indices] = False
        self._values = Affine.of_matrix(A[own.indices], whole.b[own.indices]) * (-1 / own.data)
        P = None if whole.P is None else whole.P[self._columns][:, self._columns]
        rows = (A[self._rows], whole.b[self._rows], whole.cones.without(~self._rows))
        c, integer = whole.c[self._columns], whole.integer[self._columns]
        self.program = Program(*rows, c, integer, P, whole.offset)
        order = [position for _, positions in holders for position in positions]
        ends = dict(zip(order, np.cumsum([vectors[i].size for i in order]), strict=True))
        places = [np.arange(ends[i] - vector.size, ends[i]) for i, vector in enumerate(vectors)]
        self.vectors = self._values[np.concatenate([[], *places]).astype(int)]  # end to end

    def write(self, x: Array, y: Array | None) -> None:
        """Set the variables and duals from a solution of the program, or of one built on it."""
        x, whole_x = x[: self.program.width], np.zeros(len(self._columns))
        whole_x[self._columns], whole_x[self._held] = x, self._values.at(x)
        whole_y = np.zeros(len(self._rows))
        if y is not None:
            whole_y[self._rows] = y[: len(self.program.b)]
        whole_y = whole_y[: len(self._matrices.b)]
        self._matrices.write(whole_x, whole_y if self._turn is None else self._turn.T @ whole_y)


def _program(m: _cvxpy.Matrices) -> tuple[Program, sparse.csr_array | None]:
    """Return the program, and the map from CVXPY's rows to its own if they differ."""
    A, b, P = m.A, m.b.copy(), m.P
    finite = [A.data, m.c, b[m.dims.zero + m.dims.nonneg :], () if P is None else P.data]
    if np.isnan(b).any() or not all(np.isfinite(numbers).all() for numbers in finite):
        raise InputError(
            "The problem holds NaN, or an infinite number that is no bound. Check its constants "
            "and the values of its parameters."
        )
    if np.isinf(b).any():  # such a row always holds, or never
        A = sparse.csr_array(sparse.diags_array(1.0 * np.isfinite(b)) @ A)
        b = np.where(np.isinf(b), np.sign(b), b)
    cones, turn = _cones(m.dims, A, b), None
    if any(cone.kind is Kind.ROTATED for cone in cones.runs):
        turn = cones.turned()[1]
        turn.data = np.sign(turn.data)  # (t, z) becomes (t + z, t − z)
        A, b = turn @ A, turn @ b
    A.eliminate_zeros()
    if P is not None:
        P = sparse.csr_array((P + P.T) / 2)
        P.eliminate_zeros()
    integer = np.zeros(len(m.c), dtype=bool)
    integer[m.integers] = integer[m.booleans] = True
    program = Program(A, b, cones, m.c, integer, P if P is not None and P.nnz else None, m.offset)
    if len(m.booleans):
        draft, booleans = Draft(program), Affine.of_columns(m.booleans)
        draft.require_nonneg(Affine.stacked([booleans, 1.0 - booleans]))
        program = draft.program()
    return program, turn


def _cones(dims: Any, A: sparse.csr_array, b: Array) -> Cones:
    zero, nonneg, soc = dims.zero, dims.nonneg, dims.soc
    cones = [Cone(Kind.ZERO, zero), Cone(Kind.NONNEG, nonneg)]
    if len(soc):
        # CVXPY writes u·v ≥ ‖z‖² on the rows u + v and u − v, which hides the units of u and v.
        sizes = np.array(soc, dtype=int)
        first = zero + nonneg + np.cumsum(sizes) - sizes
        with_constants = sparse.hstack([A, sparse.csr_array(b[:, None])], "csr")
        t, z = with_constants[first], with_constants[first + (sizes > 1)]
        counts = [np.diff((rows != 0).indptr) for rows in (t, z, t + z, t - z)]
        rotated = (counts[2] + counts[3] < counts[0] + counts[1]) & (sizes > 2)
        for (size, is_rotated), run in groupby(zip(soc, rotated, strict=True)):
            kind, exponents = (Kind.ROTATED, (0.5, 0.5)) if is_rotated else (Kind.SECOND_ORDER, ())
            cones.append(Cone(kind, len(list(run)), int(size), exponents))
    cones += [Cone(Kind.SEMIDEFINITE, 1, n * (n + 1) // 2) for n in dims.psd]
    cones.append(Cone(Kind.EXPONENTIAL, dims.exp, 3))
    powers = [*((a, 1 - a) for a in dims.p3d), *dims.pnd]
    return Cones([*cones, *(Cone(Kind.POWER, 1, len(a) + 1, tuple(map(float, a))) for a in powers)])
