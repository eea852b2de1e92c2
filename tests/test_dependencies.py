"""pyproject.toml names every package that the source imports, with bounds that are true."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from tests.test_install import sources

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# Between them these read each kind of file, price, sample, compare, forecast, plot and save.
SAMPLE = [
    "tests/data/test_examples.py",
    "tests/data/test_sources.py",
    "tests/data/test_quotes.py",
    "tests/releases",
    "tests/cli",
    "tests/comparison/test_compare.py",
    "tests/inference/test_storage.py",
    "tests/inference/test_settings.py",
    "tests/forecasting/test_out_of_sample.py",
    "tests/studies/test_rolling.py",
    "tests/analysis/test_two_step.py",
    "tests/plots",
]


def normalised(requirement):
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def imported_packages():
    for file in (*ROOT.glob("zoo/**/*.py"), *ROOT.glob("custom_ops/**/*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def test_every_import_is_declared():
    foreign = set(imported_packages()) - sys.stdlib_module_names - {"zoo", "custom_ops"}
    owners, declared = packages_distributions(), set(map(normalised, PROJECT["dependencies"]))
    assert "pymc" in foreign
    assert {x for x in foreign if not declared & set(map(normalised, owners[x]))} == set()


@pytest.mark.slow
def test_the_lowest_versions_install_and_work(tmp_path):
    extras = PROJECT["optional-dependencies"]
    bounds = PROJECT["dependencies"] + extras["examples"] + extras["dask"]
    assert all(">=" in each for each in bounds)
    lowest = [each.partition(",")[0].replace(">=", "==") for each in bounds]
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    python = [tmp_path / "venv" / "bin" / "python", "-m"]
    install = [*python, "pip", "install", "--quiet", "--no-compile", "--only-binary", "numpy,scipy"]
    copy = sources(tmp_path / "source")
    subprocess.run([*install, *lowest, "pytest", "hypothesis", copy], check=True)

    (copy / "tests").symlink_to(ROOT / "tests")
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'cache'}"}
    environment.pop("PYTHONPATH", None)
    # Old versions of these packages warn of each other's deprecations.
    tests = [*python, "pytest", "-q", "-W", "ignore::DeprecationWarning", *SAMPLE]
    assert subprocess.call(tests, cwd=copy, env=environment) == 0
