"""Caches that are damaged, switched off, or older than the source. Each needs new processes."""

import os
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

import pytest

from tests.faults import zeroed

ROOT = Path(__file__).parents[2]
DENSITY = """
import zoo
zoo.heston
{meanwhile}
import pandas as pd
from zoo.sampling._compile import CompiledModel
from zoo.transport._preparation import Preparation
Preparation.ensure = lambda _: None
data = zoo.read_market(pd.Series([100.0, 101, 99], pd.bdate_range("2024", periods=3)))
compiled = CompiledModel(zoo.black_scholes(data, dict(mu=0)))
print(compiled.density(compiled.start())[0])
"""


@pytest.fixture
def run(tmp_path):
    """Runs code on a copy of the source, with caches of its own."""
    for package in ("zoo", "custom_ops"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.nb?"))

    def run(code, flags=""):
        flags = f"base_compiledir={tmp_path / 'cache'},{flags}"
        environment = os.environ | {"PYTENSOR_FLAGS": flags, "PYTHONPATH": str(tmp_path)}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-c", code]
        return float(subprocess.check_output(command, cwd=tmp_path, env=environment))

    return run


def cut_short(content):
    return content[: len(content) // 2]


def with_zeros(content):
    """Where there is machine code they fall in it, and leave a pickle that loads."""
    return zeroed(content, content.find(b"\x7fELF") + 64, 512)


def damage(folder, pattern, how):
    files = list(folder.rglob(pattern))
    assert files
    for file in files:
        file.write_bytes(how(file.read_bytes()))


KERNEL = "from custom_ops.kernels.outer import outer; print(outer())"
HEADER = "from custom_ops.kernels.compiling import helper, kernel\n"


@pytest.fixture
def inner(run, tmp_path):
    """The file of a helper that the kernel `outer` calls, and which returns 1."""
    kernels = tmp_path / "custom_ops" / "kernels"
    calling = "from custom_ops.kernels.inner import inner\n@kernel\ndef outer(): return inner()"
    (kernels / "outer.py").write_text(HEADER + calling)
    (kernels / "inner.py").write_text(HEADER + "@helper\ndef inner(): return 1")
    return kernels / "inner.py"


def test_a_kernel_with_a_damaged_cache_compiles_again(run, inner):
    assert run(KERNEL) == 1
    hits = KERNEL.replace("outer())", "outer() and len(outer.stats.cache_hits))")
    for how in (cut_short, with_zeros):
        damage(inner.parent, "outer*.nbc", how)
        assert run(hits) == 0
    assert run(hits) == 1


def test_a_kernel_edited_after_its_import_does_not_poison_the_cache(run, inner):
    edit = f"open({str(inner)!r}, 'a').write('0')"
    assert run(f"import custom_ops.kernels.inner; {edit}; {KERNEL}") == 1
    assert run(KERNEL) == 10


@pytest.mark.slow
def test_a_model_edited_after_its_import_does_not_poison_the_cache(run, tmp_path):
    file = tmp_path / "zoo" / "transport" / "_coordinates.py"
    old, new = "return pt.exp(linked), log_slope + linked", "return pt.exp(linked), 7 + linked"
    assert old in file.read_text()
    edit = f"open({str(file)!r}, 'w').write({file.read_text().replace(old, new)!r})"
    before = run(DENSITY.format(meanwhile=edit))
    assert run(DENSITY.format(meanwhile="")) == pytest.approx(before + 7)


@pytest.mark.slow
def test_a_model_compiles_with_its_cache_off_or_damaged(run, tmp_path):
    code = DENSITY.format(meanwhile="")
    expected = run(code, "numba__cache=False")
    assert not list(tmp_path.glob("cache/numba/svzoo-*"))
    assert run(code) == expected
    assert run(code, "numba__cache=False") == expected
    for pattern, how in product(("*.nbc", "svzoo-*.json"), (cut_short, with_zeros)):
        damage(tmp_path / "cache", pattern, how)
        assert run(code) == expected
