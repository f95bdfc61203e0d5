from collections.abc import Iterable
from typing import Any

from .._parallel import _thread_pools


def one_blas_thread() -> Any:
    return _thread_pools().limit(limits=1)


def progress(items: Iterable[Any], label: str, total: int, verbose: bool) -> Iterable[Any]:
    return items
