"""Which part of the package may import which, and what importing it costs."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "heprefprior"
MAY_IMPORT = {
    "model": set(),
    "samplers": set(),
    "results": {"model"},
    "readers": {"model", "results"},
    "engines": {"model", "results", "samplers"},
    "writers": {"model", "results"},
    "plot": {"model", "results"},
    "studies": {"model", "results", "samplers", "engines", "readers", "writers"},
    "cli": {"model", "results", "samplers", "engines", "readers", "studies", "plot", "writers"},
}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("heprefprior."))


def test_every_part_is_listed():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_go_one_way(part):
    for path in (PACKAGE / part).rglob("*.py"):
        assert set(imported_parts(path)) & set(MAY_IMPORT) <= {part, *MAY_IMPORT[part]}, path


def test_the_common_modules_import_no_part():
    for path in set(PACKAGE.glob("*.py")) - {PACKAGE / "__main__.py"}:
        assert not set(imported_parts(path)) & set(MAY_IMPORT), path


def test_an_exact_posterior_loads_no_heavy_library_and_changes_no_global_state():
    program = """
import sys, warnings, numpy, scipy.special, scipy.sparse, scipy.linalg
def state(): return numpy.geterr(), numpy.get_printoptions(), list(warnings.filters)
before = state()
import heprefprior as hrp
hrp.posterior(hrp.counting(observed=1, signal=hrp.Gamma(9, 9), background=1.0))
print(state() == before, {"matplotlib", "uproot", "awkward", "numba"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "True set()\n", done.stderr
