"""From the CVaR solution toward the exact optimum, by convex solves alone."""
