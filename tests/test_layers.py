"""The layout is the architecture: imports go one way, form no circle, and leave private names alone."""

import ast
import graphlib
import re
from functools import cache
from pathlib import Path

import pytest

from torchslice.options import BACKENDS

PACKAGE = Path(__file__).parents[1] / "torchslice"
LAYERS = [
    "compat",
    "errors",
    "options",
    "numerics",
    "kernels",
    "data",
    "schema",
    "processes",
    "factor",
    "backends",
    "covariates",
    "outcomes",
    "model",
    "mcmc",
    "mixture",
    "sampler",
    "posterior",
    "report",
    "results",
    "run",
    "sklearn",
    "cli",
]
TENSORS_ONLY = set(LAYERS[: LAYERS.index("posterior")]) - {"data"}
FOREIGN_PRIVATE_NAMES = {"_standard_gamma", "_InverseTransform", "_validate_args", "_cache"}
"""Names of torch and Numba that have no public form."""
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.parent != PACKAGE or not path.stem.startswith("__")
}


def imports(tree):
    """Every import as a dotted name, those inside functions and those for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(tree):
    """The package's modules that `tree` imports."""
    names = [name.removeprefix("torchslice.") for name in imports(tree) if name.startswith("torchslice.")]
    return {name if name in TREES else name.rpartition(".")[0] for name in names} - {""}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def borrowed_private_names(tree):
    """Underscore names that a module imports, or reads from an object, and does not define itself."""
    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    own |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    used = {part for name in imports(tree) for part in name.split(".")}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            on_self = ast.unparse(node.value) in ("self", "cls", "super()")
            if on_self and isinstance(node.ctx, ast.Store):
                own.add(node.attr)
            elif not on_self:
                used.add(node.attr)
    return {name for name in used - own if is_private(name)} - FOREIGN_PRIVATE_NAMES


def test_every_module_has_a_layer():
    assert {name.split(".")[0] for name in TREES} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    trees = [tree for name, tree in TREES.items() if name.split(".")[0] == layer]
    assert {name.split(".")[0] for tree in trees for name in own_imports(tree)} <= {*LAYERS[: LAYERS.index(layer) + 1]}
    libraries = {name.split(".")[0] for tree in trees for name in imports(tree)}
    assert layer not in TENSORS_ONLY or not libraries & {"pandas", "tensorboard", "matplotlib", "yaml"}


def test_no_modules_import_one_another_in_a_circle():
    order = graphlib.TopologicalSorter({name: own_imports(tree) for name, tree in TREES.items()})
    assert set(order.static_order()) == set(TREES)  # it raises CycleError, which names the circle


def test_no_module_uses_the_private_names_of_another():
    assert {name: found for name, tree in TREES.items() if (found := borrowed_private_names(tree))} == {}


def test_a_borrowed_private_name_is_noticed():
    source = "from torchslice.a import _b\nclass C:\n    def _own(self, other): other._theirs, other._own, self._base"
    assert borrowed_private_names(ast.parse(source)) == {"_b", "_theirs"}


CLASSES = {node.name: (name, node) for name, tree in TREES.items() for node in tree.body if type(node) is ast.ClassDef}
BASES = {"Covariates", "CovariateFactor", "BlockRows", "LearnedPrior", "Family", "Backend"}
CONCRETE_PACKAGES = ("covariates.categorical", "covariates.gaussian", "backends.fused", "backends.triton")


def is_concrete(node):
    bases = {ast.unparse(base).partition("[")[0] for base in node.bases}
    return any(base in BASES or (base in CLASSES and is_concrete(CLASSES[base][1])) for base in bases - {node.name})


def texts(tree):
    return {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)}


def keys(tree, context):
    """The strings that a module reads from dicts (`ast.Load`), or writes to them (`ast.Store`)."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript) and isinstance(node.ctx, context):
            found.append(node.slice)
        elif isinstance(node, ast.Dict) and context is ast.Store:
            found += node.keys
        elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn) and context is ast.Load:
            found.append(node.left)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".get") and context is ast.Load:
            found += node.args[:1]
    return {node.value for node in found if isinstance(node, ast.Constant) and isinstance(node.value, str)}


@cache
def concrete_parts():
    """The modules and classes of single blocks, families and back ends, and the keys that no protocol has."""
    classes = {name for name, (_, node) in CLASSES.items() if is_concrete(node) or name.endswith("Form")}
    classes -= BASES | {"ConjugateForm"}
    modules = {CLASSES[name][0] for name in classes if not name.endswith("Form")} - {
        "covariates.base",
        "outcomes.family",
    }
    modules |= {name for name in TREES if name.startswith(CONCRETE_PACKAGES)}
    protocols = ("factor", "covariates.base", "covariates.rows", "outcomes.traits", "outcomes.family", "backends.base")
    documented = {word for name in protocols for text in texts(TREES[name]) for word in re.findall(r"`(\w+)`", text)}
    general = {key for name in TREES.keys() - modules for key in keys(TREES[name], ast.Store)}
    return modules, classes, {key for name in modules for key in keys(TREES[name], ast.Store)} - documented - general


def concrete_names(tree):
    modules, classes, stored = concrete_parts()
    names = {getattr(node, "id", getattr(node, "attr", None)) for node in ast.walk(tree)}
    names |= {name.rpartition(".")[2] for name in imports(tree)}
    return own_imports(tree) & modules | names & classes | keys(tree, ast.Load) & stored | texts(tree) & set(BACKENDS)


def test_the_sampler_and_the_results_name_no_block_family_or_back_end():
    general = {name: tree for name, tree in TREES.items() if name.startswith(("mcmc", "posterior"))}
    assert {name: found for name, tree in general.items() if (found := concrete_names(tree))} == {}


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("from torchslice.outcomes import weibull", "outcomes.weibull"),
        ("import torchslice.backends.fused.scan", "backends.fused.scan"),
        ("from torchslice.kernels.forms import WishartForm", "WishartForm"),
        ("isinstance(family, outcomes.Quantile)", "Quantile"),
        ("type(block) is Gaussian", "Gaussian"),
        ("'predictors' in schema", "predictors"),
        ("schema.get('event_levels')", "event_levels"),
        ("options.backend == 'numba'", "numba"),
    ],
)
def test_a_concrete_name_is_noticed(source, name):
    assert concrete_names(ast.parse(source)) == {name}
