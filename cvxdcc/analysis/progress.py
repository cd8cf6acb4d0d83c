"""A progress bar that shows in a terminal or a notebook, and nowhere else."""

import sys
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any


def progress(items: Iterable[Any], title: str) -> Any:
    """Wrap `items` in a bar. Use it in a `with` block, so that an error clears it."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    return tqdm(items, desc=title, leave=False, disable=False if in_notebook else None)
