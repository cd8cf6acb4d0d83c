"""`explain`: the way from a problem to the program that a method solves, in words and formulas."""
