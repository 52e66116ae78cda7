"""Imports run one way, and the core needs only the core dependencies."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxcop

PACKAGE = Path(jaxcop.__file__).parent
ORDER = """
    _util bases _data _copula admissibility reference algebra measures canonical families
    estimation models montecarlo inference layers plot _files
""".split()  # noqa: SIM905


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_layer_imports_only_those_before_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    for position, layer in enumerate(ORDER):
        for path in (PACKAGE / layer).rglob("*.py"):
            used = {name.split(".")[1] for name in imports(path) if name.startswith("jaxcop.")}
            assert used <= set(ORDER[: position + 1]), f"{path} imports a later layer"


def test_importing_loads_no_extra_and_leaves_x64_alone():
    code = (
        "import sys, jax, jaxcop; assert not jax.config.jax_enable_x64; "
        "extras = {'matplotlib', 'numpyro', 'optax', 'pandas', 'polars', 'tqdm'}; "
        "assert not extras & sys.modules.keys(), extras & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
