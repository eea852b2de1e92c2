"""Timing whole Python processes, on this checkout or on the last release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

RELEASE = "b2bb6a0"
ROOT = Path(__file__).parents[1]


class Usage(NamedTuple):
    wall: float
    cpu: float
    gigabytes: float
    printed: str
    """The last line."""


@dataclass(frozen=True)
class Tree:
    """A copy of the source, and perhaps a folder for caches of its own."""

    source: Path = ROOT
    caches: Path | None = None

    def run(self, *arguments: str) -> Usage:
        """Run Python there. The exit code of a fit that has not converged is no failure."""
        environment = os.environ | {"PYTHONPATH": str(self.source)}
        if self.caches:
            environment["NUMBA_CACHE_DIR"] = str(self.caches / "kernels")
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={self.caches / 'models'}"
        began = time.perf_counter()
        with tempfile.TemporaryFile("w+") as output:
            process = subprocess.Popen(
                [sys.executable, *arguments],
                cwd=self.source,
                env=environment,
                stdout=output,
                stderr=output,
            )
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            output.seek(0)
            lines = output.read().splitlines() or [""]
        if process.returncode not in (0, 3):
            raise RuntimeError("\n".join(lines[-20:]))
        unit = 1 if sys.platform == "darwin" else 1024
        cpu = usage.ru_utime + usage.ru_stime
        return Usage(time.perf_counter() - began, cpu, usage.ru_maxrss * unit / 1e9, lines[-1])


@contextmanager
def both_with_empty_caches() -> Iterator[dict[str, Tree]]:
    """This checkout, and the release as git has it."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "source", filter="data")
        yield {"now": Tree(ROOT, folder / "now"), RELEASE: Tree(folder / "source", folder / "then")}
