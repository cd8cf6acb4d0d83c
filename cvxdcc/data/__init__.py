"""Observations and their weights, the distributions that scenarios come from, and tail measures.

`observations.py` reads the user's data, with the help of `sheets.py` (finding the table),
`containers.py` (arrays, lists and other libraries' tables), `cells.py` (numbers written as text)
and `labels.py`. `weights.py` reads the observations' weights. `histogram.py`, `kernel.py`,
`discrete.py` and `distributions.py` provide distributions to draw from, and `quasi_random.py` draws
evenly from them. `conditional.py` makes scenarios from `features.py` and `regression.py`. `tail.py`
computes VaR and CVaR, and `tables.py` has helpers for large arrays.
"""

from cvxdcc.data.conditional import Conditional
from cvxdcc.data.density import Density
from cvxdcc.data.discrete import Discrete
from cvxdcc.data.distributions import check_not_several, is_distribution
from cvxdcc.data.observations import Observations
from cvxdcc.data.tables import as_slice, blocks, fingerprints, picked, scattered, spread, typical
