"""The support Ξ of a random parameter: the closed convex set in which its outcomes lie.

`support.py` states what a support provides. `convex_set.py` does that for any set by conic duality,
and `box.py` for a box by closed forms. `reading.py` makes either from the user's `support=`, and
keeps the scenarios inside it. `worst_case.py` maximises an affine loss over it.
"""
