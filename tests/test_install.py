"""The package as users get it: outside the checkout, in a folder that cannot be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def sources(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    for package in ("zoo", "custom_ops"):
        shutil.copytree(ROOT / package, folder / package, ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def wheel(folder):
    subprocess.run([*PIP, "wheel", *OFFLINE, "-w", folder, sources(folder)], check=True)
    return next(folder.glob("svzoo-*-py3-none-any.whl"))


def git_url(folder):
    git = ["git", "-C", sources(folder), "-c", "user.name=test", "-c", "user.email=test"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
        subprocess.run([*git, *command], check=True)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("make", [wheel, pytest.param(git_url, marks=pytest.mark.slow)])
def test_an_installed_copy_fits_the_example(make, tmp_path):
    site, given = tmp_path / "site", make(tmp_path / "source")
    subprocess.run([*PIP, "install", *OFFLINE, "--no-compile", "--target", site, given], check=True)
    # Permissions do not stop root, but a file in the place of each cache folder does.
    for module in list(site.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    before = sorted(site.rglob("*"))
    environment = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    where = run(sys.executable, "-c", "import zoo, custom_ops; print(zoo, custom_ops)")
    assert where.count(str(site)) == 2
    short = ["--end", "2021-02", "--seed", "1", "--out", "fit"]
    said = run(site / "bin" / "svzoo", "fit", "heston", "--example", "simulated", *short)
    assert "Converged" in said
    assert "data:image" in (tmp_path / "fit" / "report.html").read_text()
    assert sorted(site.rglob("*")) == before
