"""Observations, their weights and tails, and the densities fitted to them."""
