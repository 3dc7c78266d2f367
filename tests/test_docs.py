"""Runs every command and code example of the manual. tests/manual.py has the conventions."""

import contextlib
import importlib
import io
import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import pytest

import heprefprior as hrp
from tests import manual

PROJECT = Path(__file__).parent.parent
PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]
SHELL_COMMANDS = {"heprefprior", "python", "cat", "ls", "head", "mkdir", "cp"}


class Output(io.StringIO):
    """One stream, whose text also goes into what a terminal would show of both."""

    def __init__(self, terminal):
        super().__init__()
        self.terminal = terminal

    def write(self, text):
        self.terminal.write(text)
        return super().write(text)


def run_page(page, text):
    """Run the blocks of a page in the working directory."""
    namespace = sys.modules["manual_page"].__dict__
    printed = None
    for block in manual.blocks(text):
        try:
            if block.file:
                Path(block.file).parent.mkdir(parents=True, exist_ok=True)
                Path(block.file).write_text(block.text, encoding="utf-8")
            elif block.language == "python":
                source = compile("\n" * block.line + block.text, page, "exec")
                with contextlib.redirect_stdout(io.StringIO()) as stream:
                    exec(source, namespace)
                printed = stream.getvalue()
                continue
            elif block.language == "text" and printed is not None:
                assert manual.agrees(block.text, printed, block.tolerance), f"printed:\n{printed}"
            elif block.language == "console":
                for command, shown in manual.commands(block.text):
                    check_command(page, command, shown, block.tolerance)
            elif block.language == "yaml":
                Path("block.yaml").write_text(block.text, encoding="utf-8")
                hrp.load("block.yaml", progress=False)
            else:
                assert block.language == "math", f"no way to run a {block.language!r} block"
            printed = None
        except Exception as error:
            error.add_note(f"in the block at {page}:{block.line}")
            raise


def check_command(page, command, shown, tolerance):
    terminal = io.StringIO()
    out, err = Output(terminal), Output(terminal)
    status = 0
    for step in command.split("&&"):
        status = status or run_step(page, step.strip(), out, err)
    wanted = 2 if re.search("^error:", shown, re.MULTILINE) else 0
    assert status == wanted, f"{command}\nended with {status}:\n{terminal.getvalue()}"
    if shown.strip():
        agree = (manual.agrees(shown, text.getvalue(), tolerance) for text in (out, terminal))
        assert any(agree), f"{command}\nprinted:\n{terminal.getvalue()}"


def run_step(page, step, out, err):
    words = shlex.split(step, comments=True)
    if words[:2] == ["python", "-m"] and words[2] in ("pip", "pytest", "benchmarks"):
        words = words[2:]
    if words[:2] == ["pip", "install"]:
        check_installable(words[2:])
        if page == "README.md":
            check_in_ci(words)
    elif words[0] in ("pytest", "ruff", "mypy"):
        check_in_ci(words)
    elif words[0] == "sphinx-build":
        check_in_ci(words[:-1])  # the last word is the folder for the site
    elif words[0] == ".ci/run":  # which is what runs this test
        assert os.access(PROJECT / ".ci/run", os.X_OK)
    elif words[0] == "benchmarks":
        check_benchmarks(words[1:])
    elif words[0] == "heprefprior" and not re.search(r"\s(\||2?>)", step):
        from heprefprior.cli import main

        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            return main(words[1:])
    else:
        assert words[0] in SHELL_COMMANDS, f"no way to run {step!r}"
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", step],
            env={**os.environ, "PATH": path},
            capture_output=True,
            encoding="utf-8",
            timeout=600,
        )
        err.write(done.stderr)
        out.write(done.stdout)
        return done.returncode
    return 0


def check_installable(arguments):
    """What is to be installed is this project with extras that it has, or a package within it."""
    targets = [word for word in arguments if not word.startswith("-")]
    assert targets
    for target in targets:
        folder, _, extras = target.removesuffix("]").partition("[")
        settings = PROJECT / folder.removeprefix("heprefprior") / "pyproject.toml"
        known = tomllib.loads(settings.read_text())["project"].get("optional-dependencies", {})
        assert set(filter(None, extras.split(","))) <= set(known), f"unknown extra in {target}"


def check_in_ci(words):
    """The command cannot run inside the tests, so the script that runs them must run it."""
    script = (PROJECT / ".ci/run").read_text().replace("&&", "\n")
    steps = [shlex.split(line, comments=True) for line in script.splitlines()]
    assert any(set(words) <= set(step) for step in steps), f".ci/run lacks {shlex.join(words)}"


def check_benchmarks(names):
    """Benchmarks take minutes and need a quiet machine, so they only have to exist."""
    from benchmarks.__main__ import NAMES

    for name in names or NAMES:
        assert name in NAMES, f"there is no benchmark {name!r}"
        assert callable(importlib.import_module(f"benchmarks.{name}").run)


@pytest.fixture
def page_module(scratch, monkeypatch):
    """A real module for the page's code, so that dataclasses and pickle find what it defines."""
    monkeypatch.setitem(sys.modules, "manual_page", types.ModuleType("manual_page"))


@pytest.mark.usefixtures("page_module")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run_and_print_what_is_shown(page):
    run_page(page.name, page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files_of_the_project(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_tutorial_is_stored_without_outputs_and_the_site_runs_it():
    cells = json.loads((PROJECT / "docs/tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    check_in_ci(["sphinx-build", "-W", "docs"])


def test_the_paper_is_cited_alike_everywhere():
    for name in ("README.md", "CITATION.cff", "docs/why.md"):
        text = (PROJECT / name).read_text(encoding="utf-8")
        assert "1002.1111" in text, name
        assert "10.1103/PhysRevD.82.034002" in text, name


@pytest.mark.usefixtures("page_module")
@pytest.mark.parametrize(
    "text",
    [
        "```bash\nls\n```",
        "```\nls\n```",
        "```text\noutput of nothing\n```",
        "```python\nprint(1)",
        "```python\nprint(1.5)\n```\n```text\n1.7\n```",
        "```console\nls\n```",
        "```console\n$ frobnicate\n```",
        "```console\n$ ls no-such-file\n```",
        "```console\n$ ls examples\nno such output\n```",
        '```console\n$ pip install ".[no-such-extra]"\n```',
        "```console\n$ pytest --not-in-ci\n```",
        "```console\n$ python -m benchmarks no-such-benchmark\n```",
    ],
)
def test_a_wrong_or_unknown_block_fails(text):
    with pytest.raises(AssertionError):
        run_page("page.md", text)


@pytest.mark.parametrize(
    ("shown", "printed", "tolerance", "expected"),
    [
        ("limit  9.36", "limit 9.3598", 0, True),
        ("limit 9.34", "limit 9.3598", 0, False),
        ("50 bins", "51 bins", 0, False),
        ("9.36 ± 0.04", "9.45 ± 0.05", 0, True),
        ("9.36 ± 0.04", "9.65 ± 0.05", 0, False),
        ("9.36 ± 0.04", "9.36 ± 0.2", 0, False),
        ("9.36", "9.55", 0.03, True),
        ("a ... d", "a b c d", 0, True),
        ("a ... d", "a b c d e", 0, False),
        ("a", "a b", 0, False),
    ],
)
def test_output_is_compared_to_its_shown_precision(shown, printed, tolerance, expected):
    assert manual.agrees(shown, printed, tolerance) is expected
