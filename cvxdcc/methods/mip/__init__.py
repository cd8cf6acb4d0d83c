"""The exact back end: a binary for each scenario that may be given up."""
