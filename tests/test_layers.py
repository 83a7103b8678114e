"""A module imports only from its own layer and those before it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchslice"
LAYERS = [
    "errors",
    "options",
    "settings",
    "numerics",
    "data",
    "files",
    "processes",
    "factor",
    "covariates",
    "outcomes",
    "state",
    "likelihood",
    "moves",
    "schemes",
    "model",
    "starts",
    "problem",
    "warmup",
    "engine",
    "mixture",
    "sampler",
    "spelling",
    "posterior",
    "run",
    "cli",
]
CORE = set(LAYERS[LAYERS.index("processes") : LAYERS.index("posterior")]) | {"numerics"}
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.parent != PACKAGE or not path.stem.startswith("__")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                (f"{node.module}.{name.name}" if isinstance(node, ast.ImportFrom) else name.name).split(".")
                for name in node.names
            )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    paths = [path for path in MODULES if path.relative_to(PACKAGE).with_suffix("").parts[0] == layer]
    names = [name for path in paths for name in imports(path)]
    assert paths and {name[1] for name in names if name[0] == "torchslice"} <= {
        *LAYERS[: LAYERS.index(layer) + 1],
        "__version__",
    }
    assert layer not in CORE or not {name[0] for name in names} & {"pandas", "tensorboard", "matplotlib", "yaml"}


def test_every_module_has_a_layer():
    assert {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in MODULES} == set(LAYERS)
