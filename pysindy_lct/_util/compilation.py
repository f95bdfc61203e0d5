"""How the inner loops are compiled and cached.

numba checks only the file that defines a function. After an upgrade that changed a callee alone,
it would load old machine code and run it on the new arrays. So cached names follow the sources.
"""

from __future__ import annotations

import gc
import multiprocessing
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from pathlib import Path
from typing import Any, cast

from numba import njit
from numba.core import event
from numba.extending import overload

_SOURCES = (
    "_model/terms/expression.py",
    "_model/terms/instructions.py",
    "_model/kernels/quadrature.py",
    "_model/kernels/pieces.py",
    "_equation/simulation/program.py",
    "_equation/simulation/recall.py",
    "_equation/simulation/collocation.py",
    "_equation/simulation/stepper.py",
)
_paths = [Path(__file__).parents[1] / source for source in _SOURCES]
_FINGERPRINT = zlib.crc32(b"".join(path.read_bytes() for path in _paths if path.is_file()))
_PACKAGE = __name__.partition(".")[0]
_NOTICE = f"{_PACKAGE} is compiling its inner loops. Later runs load them from numba's cache."
_TELLING = ContextVar("telling", default=True)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, with numpy's rules for division, and cache if a folder allows.

    Compiled callers get the function as an overload. That spares it the wrappers for Python, and
    a version for each literal argument, which together take longer to compile than it does.
    """
    options["error_model"] = "numpy"
    function.__qualname__ += f"_{_FINGERPRINT:08x}"
    try:
        dispatcher = njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's can be written.
        dispatcher = njit(**options)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    overload(call, jit_options=cast(Any, options), strict=False)(lambda *_: function)
    return call


# For a function so small that calling it would cost more than running it.
inlined = partial(compiled, forceinline=True)
# Sums may be reordered, but NaN must survive: it is how an overflow is noticed.
vectorised = partial(compiled, fastmath={"reassoc", "contract", "arcp", "nsz"})


class _Compiling(event.Listener):
    """Hears of what numba did not find in its cache, under numba's own lock.

    It says once why the wait is long. And it rests the garbage collector, which would otherwise
    spend an eighth of that time on the compiler's many small objects.
    """

    said = collects = False
    outermost: Any = None

    def on_start(self, start: Any) -> None:
        dispatcher = start.data["dispatcher"]
        module = getattr(dispatcher, "__module__", None)
        if self.outermost or not str(module).startswith(_PACKAGE):
            return
        self.outermost, self.collects = dispatcher, gc.isenabled()
        gc.disable()
        if not self.said and _TELLING.get() and multiprocessing.parent_process() is None:
            self.said = True
            if sys.stderr is not None:
                print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, end: Any) -> None:
        if end.data["dispatcher"] is self.outermost:
            self.outermost = None
            if self.collects:
                gc.enable()


event.register("numba:compile", _Compiling())


@contextmanager
def telling_of_compilation(verbose: bool) -> Iterator[None]:
    """A context in which compiling is announced only if ``verbose``."""
    token = _TELLING.set(bool(verbose))
    try:
        yield
    finally:
        _TELLING.reset(token)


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
