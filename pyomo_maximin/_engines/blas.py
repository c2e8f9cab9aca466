"""Cap the threads of the BLAS libraries that NumPy and SciPy have loaded.

Their own variables, such as OPENBLAS_NUM_THREADS, are read only at import. This reaches OpenBLAS and MKL on Linux and
macOS, through the extension modules that link them.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module

_LINKERS = "numpy.linalg._umath_linalg", "scipy.linalg._fblas"
#: The functions that get and set the number of threads, under each name that a build gives them.
_NAMES = [
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("", "scipy_")
        for suffix in ("", "64_")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
]

_lock = threading.Lock()
#: The caps of the solves under way, and the libraries' own numbers from before the first.
_caps: list[int] = []
_before: list[int] = []


@cache
def controls() -> list[tuple[Callable[[], int], Callable[[int], object]]]:
    """The getter and the setter of each library that was found."""
    found: list[tuple[Callable[[], int], Callable[[int], object]]] = []
    for module in _LINKERS:
        with suppress(ImportError, OSError):
            library = ctypes.CDLL(import_module(module).__file__)
            found += [(library[get], library[put]) for get, put in _NAMES if hasattr(library, put)]
    return found


@contextmanager
def capped(threads: int) -> Iterator[None]:
    """The setting belongs to the process, so of solves that overlap, the lowest cap holds."""
    with _lock:
        if not _caps:
            _before[:] = [get() for get, _ in controls()]
        _caps.append(threads)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _caps.remove(threads)
            _apply()


def _apply() -> None:
    for (_, put), own in zip(controls(), _before, strict=True):
        put(min([own, *_caps]))
