"""Which part of the package may import which, and what importing it costs."""

import ast
import graphlib
import re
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


def import_graph(package):
    """For each module, those of the package that it imports, in functions and for types too."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in [*package.rglob("*.py"), *package.glob("__init__.pyi")]
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                origin = ".".join(filter(None, [package.name * node.level, node.module]))
                named = (f"{origin}.{alias.name}" for alias in node.names)
                graph[module] |= {
                    name if name in paths else origin for name in named
                } & paths.keys()
    return graph


def test_there_is_no_import_circle():
    graph = import_graph(PACKAGE)
    assert "heprefprior.engines.api" in graph["heprefprior"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_circle_through_an_import_in_a_function_is_found(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "a.py").write_text("from package import b")
    (package / "b.py").write_text("def f():\n    from package.a import name")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(package)).prepare()


def test_the_contributors_page_names_code_that_exists():
    page = (PACKAGE.parent / "docs/contributing.md").read_text(encoding="utf-8")
    links = re.findall(r"\[`(\w+)`\]\(\.\./heprefprior/([\w/]+\.py)\)", page)
    assert len(links) > 30
    for name, path in links:
        source = (PACKAGE / path).read_text(encoding="utf-8")
        assert re.search(rf"^ *(def|class) {name}\b|^{name}\b", source, re.MULTILINE), (name, path)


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
