"""The ways to solve a chance constraint, and the machinery that they share."""
