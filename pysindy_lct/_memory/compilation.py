"""numba's cache, made safe for compiled functions that call across files.

numba checks only the file that defines a function. After an upgrade that changed a callee alone,
it would load old machine code and run it on the new arrays.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba import njit

_SOURCES = (
    "_terms/expression.py",
    "_memory/gamma_moments.py",
    "_memory/quadrature.py",
    "_memory/pieces.py",
    "_equation/simulation/program.py",
    "_equation/simulation/recall.py",
    "_equation/simulation/collocation.py",
    "_equation/simulation/stepper.py",
)
_paths = [Path(__file__).parents[1] / source for source in _SOURCES]
_FINGERPRINT = zlib.crc32(b"".join(path.read_bytes() for path in _paths if path.is_file()))


def compiled(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """Compile with numpy's rules for division, and cache under a name that follows the sources."""
    function.__qualname__ += f"_{_FINGERPRINT:08x}"
    return njit(cache=True, error_model="numpy", forceinline=inline)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """The same, for a function so small that calling it would cost more than running it."""
    return compiled(function, inline=True)


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Undo the SystemError that numba makes of a Ctrl-C in a function that returns arrays."""
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
