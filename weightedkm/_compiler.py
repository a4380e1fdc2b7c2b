"""Compilation with numba. Only modules that are imported on first use may import this."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from ._version import __version__

_Function = TypeVar("_Function", bound=Callable[..., object])


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """numba's cache on disk, but one that cannot be read or written costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            # Start the cache afresh, so that the next process need not compile too.
            with suppress(OSError):
                self.flush()

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # A full disk, or an index that is still damaged.
            super().save_overload(sig, data)


def compiled(function: _Function) -> _Function:
    """Compile a function on its first call, and cache it on disk if that is possible."""
    # The cache is filed under this name, since pip leaves an earlier release's cache behind.
    function.__qualname__ += "_" + __version__.replace(".", "_")
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # Nowhere to write the cache, as on a read-only system.
        dispatcher._cache = _OptionalCache(function)
    return cast(_Function, dispatcher)
