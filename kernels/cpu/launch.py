"""Compiling kernels, and running them on torch's own threads.

numba's `parallel=True` starts a second pool, whose idle threads spin while torch's work, and the other way
round. So kernels are serial functions of a range of tasks, and torch's OpenMP team shares the ranges out.
No two tasks write the same output, which makes results independent of the number of threads.
"""

import ctypes
import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

SERIAL_NANOSECONDS = 150_000
"""Work shorter than this does not repay waking the team."""

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_Member = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function(first_task, end_task, ...)` when first called, and keep the result on disk."""
    # numba's cache notices changes to a kernel's own file, but not to the helpers that it inlines.
    function.__qualname__ += "_" + hashlib.sha256(_SOURCES).hexdigest()[:8]
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(function, nogil=True, error_model="numpy")


def allocating_helper(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only kernels call."""
    options |= {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, **options)


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels inline. It counts no references to its arrays, and so cannot make any."""
    return allocating_helper(function, forceinline=True, _nrt=False)


def _find_team() -> Any:
    """The entry point of the OpenMP runtime that torch is linked to, if it has one."""
    start = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    if start is not None:
        start.argtypes, start.restype = [_Member, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return start


_start_team = _find_team()


def launch(
    function: Any, tasks: int, nanoseconds: float, *arguments: Any, ranges_per_thread: int = 4
) -> None:
    """Run a kernel over `range(tasks)`. `nanoseconds` is a rough guess at the time on one core."""
    threads = min(torch.get_num_threads(), tasks)
    if threads < 2 or nanoseconds < SERIAL_NANOSECONDS:
        function(0, tasks, *arguments)
        return
    count = min(tasks, threads * max(1, min(ranges_per_thread, int(nanoseconds / SERIAL_NANOSECONDS / 4))))
    ranges = iter([(tasks * i // count, tasks * (i + 1) // count) for i in range(count)])
    errors: list[BaseException] = []

    def member() -> Iterator[None]:
        try:
            yield
            for first, end in ranges:
                function(first, end, *arguments)
        except BaseException as error:
            errors.append(error)

    # ctypes swallows what a callback raises, and Ctrl-C can strike before a function reaches its `try`. So
    # each thread resumes a generator that already waits inside one, by way of calls that run no Python code.
    members = [member() for _ in range(torch.get_num_threads())]
    for waiting in members:
        next(waiting, None)
    work = partial(next, map(next, members))
    if _start_team is not None:
        _start_team(_Member(work), None, len(members), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    if errors:
        raise errors[0]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def floats(tensor: Tensor) -> np.ndarray:
    return array(tensor if tensor.dtype == torch.float32 else tensor.float())


@allocating_helper
def scratch(count: int, dtype: Any) -> np.ndarray:
    """Zeroed memory that starts on a cache line."""
    memory = np.zeros(count + 64, dtype)
    return memory[(-np.int64(memory.ctypes.data) & 63) // memory.itemsize :]
