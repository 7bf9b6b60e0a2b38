"""Run a `lutllm` command in a process of its own, and report its time and peak memory."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import psutil


def measure(*arguments: str | Path, watch: Callable[[int], None] = lambda resident: None) -> None:
    """`watch` is given the resident bytes twenty times a second."""
    start = time.perf_counter()
    process = psutil.Popen([Path(sys.executable).with_name("lutllm"), *arguments], stdin=subprocess.DEVNULL)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        watch(process.memory_info().rss)
        time.sleep(0.05)
    _, status, usage = ended
    if status:
        sys.exit(f"lutllm {arguments[0]} failed")
    print(
        f"{arguments[0]}: {time.perf_counter() - start:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} CPU s, "
        f"peak {usage.ru_maxrss * 1024 / 1e9:.2f} GB",
        flush=True,
    )
