"""The source keeps the shape that docs/architecture.md describes. import-linter checks the rest."""

import ast
from pathlib import Path

from tests.test_dependencies import PROJECT, normalised

ROOT = Path(__file__).parents[1]
FILES = [*ROOT.glob("zoo/**/*.py"), *ROOT.glob("custom_ops/**/*.py")]
CAPPED = {"numba", "nutpie", "pymc", "pytensor"}
DOCUMENTED = {
    *CAPPED,
    "numba.extending",
    "pymc.distributions",
    "pymc.logprob",
    "pymc.model.transform.conditioning",
    "pytensor.compile",
    "pytensor.gradient",
    "pytensor.graph",
    "pytensor.graph.traversal",
    "pytensor.tensor",
}
WITH_INTERNALS = (
    "zoo/backend/",
    "custom_ops/linking.py",
    "custom_ops/kernels/caching.py",
    "custom_ops/kernels/vector/lanes.py",
    "custom_ops/kernels/vector/wide.py",
)


def test_other_libraries_internals_stay_in_their_place():
    strays = [
        (file.name, node.module)
        for file in FILES
        if not file.relative_to(ROOT).as_posix().startswith(WITH_INTERNALS)
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        and node.module.partition(".")[0] in CAPPED
        and node.module not in DOCUMENTED
    ]
    assert strays == []


def test_the_libraries_whose_internals_are_used_have_caps():
    assert {normalised(each) for each in PROJECT["dependencies"] if "<" in each} == CAPPED
