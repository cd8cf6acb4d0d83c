"""Random parameters, losses, the atoms and the chance constraint."""
