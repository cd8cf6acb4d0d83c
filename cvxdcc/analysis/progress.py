"""A progress bar that shows in a terminal or a notebook, and nowhere else."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any


def progress(items: Iterable[Any], title: str) -> Any:
    """Wrap `items` in a bar. Use it in a `with` block, so that an error clears it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets a text bar
        from tqdm.auto import tqdm
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return tqdm(items, desc=title, leave=False, disable=False if hasattr(shell, "kernel") else None)
