"""Scripts that measure the speed and quality of cvxdcc. Run each with `python -m`."""
