"""Every public name has a docstring that teaches, and every example in a docstring runs."""

import ast
import doctest
import importlib
import inspect
import itertools
import pkgutil
import re
import textwrap

import pytest

import heprefprior as hrp
from tests.test_interface import MADE_FOR_USERS


def public_objects():
    """Each public function, class and method, by its name in interface.txt."""
    found = {kind.__name__: kind for kind in MADE_FOR_USERS if kind is not hrp.samplers.Target}
    for prefix, module in (("", hrp), ("plot.", hrp.plot), ("samplers.", hrp.samplers)):
        found |= {prefix + name: getattr(module, name) for name in module.__all__}
    for name, thing in found.items():
        if callable(thing):
            yield name, thing
        if inspect.isclass(thing):
            for member, method in inspect.getmembers(thing, inspect.isroutine):
                ours = (getattr(method, "__module__", None) or "").startswith("heprefprior")
                if ours and not member.startswith("_") and not is_property(thing, member):
                    yield f"{name}.{member}", method


def is_property(kind, member):
    return not callable(getattr(kind, member))


def arguments(thing):
    """What a user passes. There is nothing to pass to a class that only the package makes."""
    if inspect.isclass(thing) and (
        issubclass(thing, Exception) or thing in (*MADE_FOR_USERS, hrp.samplers.Sampler)
    ):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


def described(docstring):
    """The names that start an entry under `Args:` or `Attributes:`. An entry may have several."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: +.*\n?|\n)+)", docstring, re.MULTILINE)
    entries = re.findall(r"^    ([\w*][\w*, ]*)(?:\(.*\))?:", "".join(sections), re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(entries)))


def described_fields(kind):
    """The fields of a class that have a docstring below them."""
    for base in kind.__mro__:
        if base.__module__.startswith("heprefprior"):
            body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
            for field, below in itertools.pairwise(body):
                if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr):
                    yield field.target.id


def examples():
    """The examples of each docstring of the package. They start from an empty namespace."""
    finder = doctest.DocTestFinder()
    names = [module.name for module in pkgutil.walk_packages(hrp.__path__, "heprefprior.")]
    for name in ["heprefprior", *names]:
        if not name.endswith("__main__"):
            found = finder.find(importlib.import_module(name), globs={})
            yield from (test for test in found if test.examples)


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_names_every_argument_and_has_an_example(name):
    thing = PUBLIC[name]
    docstring = inspect.getdoc(thing)
    assert docstring, "there is no docstring"
    named = described(docstring)
    if inspect.isclass(thing):
        named |= set(described_fields(thing))
    assert not arguments(thing) - named, "describe these under 'Args:'"
    assert doctest.DocTestParser().get_examples(docstring), "there is no example"


def test_the_api_reference_lists_every_public_function_and_class(project):
    page = (project / "docs" / "api.rst").read_text(encoding="utf-8")
    listed = set()
    for part in page.split(".. currentmodule:: heprefprior")[1:]:
        module = part.partition("\n")[0]
        names = re.findall(r"^   (?:~.*\.)?(\w+)$", part, re.MULTILINE)
        listed |= {f"{module}.{name}".lstrip(".") for name in names}
    methods = {name for name in PUBLIC if name.rpartition(".")[0] in PUBLIC}
    assert listed == set(PUBLIC) - methods


def test_only_an_entry_of_a_section_describes_an_argument():
    docstring = "Uses cl.\n\nArgs:\n    low, high: The ends,\n        unit: none.\n    **more: X.\n"
    assert described(docstring + "\nReturns:\n    value: A number.") == {"low", "high", "more"}


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("test", list(examples()), ids=lambda test: test.name)
def test_the_example_runs_and_prints_what_is_shown(test):
    report = []
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    test.globs["__name__"] = "__main__"
    assert not runner.run(test, out=report.append).failed, "".join(report)
