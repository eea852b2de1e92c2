"""Timing whole Python processes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]


class Usage(NamedTuple):
    wall: float
    cpu: float
    gigabytes: float
    printed: str
    """The last line."""


def run_python(*arguments: str) -> Usage:
    """In this checkout. The exit code of a fit that has not converged is no failure."""
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, *arguments]
        process = subprocess.Popen(command, cwd=ROOT, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        lines = output.read().splitlines() or [""]
    if process.returncode not in (0, 3):
        raise RuntimeError("\n".join(lines[-20:]))
    unit = 1 if sys.platform == "darwin" else 1024
    cpu = usage.ru_utime + usage.ru_stime
    return Usage(time.perf_counter() - began, cpu, usage.ru_maxrss * unit / 1e9, lines[-1])
