"""Results in the form that the data came in."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._typing import Floats
from .layout import Layout


def states_like_input(values: Floats, index: Any, layout: Layout) -> Any:
    """(rows, states) as a frame with this index, or as the array itself if there is none."""
    if index is None:
        return values
    return pd.DataFrame(values, index=index, columns=list(layout.names[: layout.n_states]))
