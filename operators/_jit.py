"""Numba kernels that are loaded on first use and cached on disk where that is possible."""

import functools
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

#: An unsigned index spares numba's test for a negative one, which blocks vectorising.
U = np.uint64
_LOCK = threading.Lock()


def cache_folder() -> Path:
    """Return the folder for compiled code.

    It is outside the installation, which may be read-only, and where files that pip does not know
    of would outlive an uninstall and shadow the next install.
    """
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.environ.get(variable):
            return Path(os.environ[variable], "hjbfd")
    return Path(os.path.expanduser("~"), ".cache", "hjbfd")


@functools.cache
def announce_compiling() -> None:
    """Say, once, why this run is slow."""
    print("hjbfd: compiling kernels; later runs will start faster", file=sys.stderr)


class Kernel:
    """A function that numba compiles at its first call, so importing it costs nothing."""

    #: The liberties that the compiler may take with the arithmetic.
    liberties = frozenset({"contract"})

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    @functools.cached_property
    def compiled(self) -> Any:
        import numba

        function = self._function
        for name in function.__code__.co_names:
            callee = function.__globals__.get(name)
            if isinstance(callee, Kernel):
                function.__globals__[name] = callee.compiled
        _listen()
        jit = functools.partial(
            numba.njit, nogil=True, error_model="numpy", fastmath=set(self.liberties)
        )
        config: Any = numba.config
        with _LOCK:  # numba reads this setting now, and it is the user's for all other code
            theirs, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
            try:
                return jit(cache=True)(function)
            except RuntimeError:  # no folder that numba knows of is writable
                return jit()(function)
            finally:
                config.CACHE_DIR = theirs

    def __call__(self, *args: Any) -> Any:
        return self.compiled(*args)


class SumKernel(Kernel):
    """A kernel whose sums are vectorised. Their order is then the compiler's, but still fixed."""

    liberties = frozenset({"contract", "reassoc"})


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, happening: Any) -> None:
            if happening.data["dispatcher"].py_func.__module__.startswith("hjbfd."):
                announce_compiling()

        def on_end(self, happening: Any) -> None:
            """Nothing to add."""

    event.register("numba:compile", Announcer())
