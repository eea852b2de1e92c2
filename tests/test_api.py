"""docs/api.md is the promise to users, so it must list exactly what is public."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = [
    "zoo",
    *(f"zoo.{x}" for x in ("pricing", "ops", "blocks", "analysis", "plots", "steps", "laws")),
]


def call_of(name, thing):
    if not callable(thing) or name in ("DataError", "FitWarning", "MarketData"):
        return name
    signature = inspect.signature(thing)
    bare = [
        x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}"


@pytest.mark.parametrize("name", MODULES)
def test_the_page_has_every_name_with_its_arguments(name):
    section = PAGE.read_text().split(f"\n## `{name}`\n")[1].split("\n## ")[0]
    module = import_module(name)
    public = {x: getattr(module, x) for x in module.__all__}
    if name == "zoo":
        public["MarketData.select"] = module.MarketData.select
    expected = [call_of(x, thing) for x, thing in public.items() if not inspect.ismodule(thing)]
    assert sorted(re.findall(r"^\| `([^`]+)`", section, re.MULTILINE)) == sorted(expected)
