import re
import shutil
import subprocess
from dataclasses import replace

import pytest

import heprefprior as hrp
from heprefprior.writers.latex_format import escaped
from tests.results import made

NAMES = (
    "<b>",
    "$x",
    "=1+1",
    "a,b--c",
    r"\stop{",
    "[1]*",
    "50%#&",
    'a_b "q" `~^|',
    "tt̄ γΔ é⁻¹ 粒\n",
)
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def compiled(folder):
    """The log of a document that holds tables.tex."""
    (folder / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}"
        r"\begin{document}\input{tables}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    return (folder / "paper.log").read_text(errors="replace")


@needs_latex
def test_every_kind_of_result_compiles_and_fits_the_page(tmp_path):
    results = made.one_of_each() | made.after_the_fit()
    results |= {"names": made.postfit(NAMES, pulls=50), "heavy": made.heavy_tailed()}
    results |= {"tiny": made.posterior(scale=1e-9), "long": made.plane_scan()}
    results |= {f"{name}{i}": made.expected() for name in NAMES for i in range(8)}
    hrp.write(tmp_path / "tables.tex", results)
    assert not re.findall("Missing character.*|Overfull.*|Float too large.*", compiled(tmp_path))


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("a_b$x", r"a\_b\$x"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("µσωΛ", "".join(rf"\ensuremath{{\{n}}}" for n in ("mu", "sigma", "omega", "Lambda"))),
        ("tt̄ é", r"t\={t} \'{e}"),
        ("m²", r"m\textsuperscript{2}"),
    ],
)
def test_text_is_escaped(text, latex):
    assert escaped(text) == latex


def test_the_tables_are_whole_and_have_the_levels_asked_for(tmp_path):
    fit = made.postfit(pulls=50)
    hrp.write(tmp_path / "t.tex", fit, cl=0.9)
    text = (tmp_path / "t.tex").read_text()
    assert "Shown are 15 of 51 rows" in str(fit)
    assert all(escaped(name) in text for name in fit.impacts)
    assert r"90\% upper limit" in text
    assert (
        r"{[}120, 150) & \$PROCESS & 4.0 \ensuremath{\pm} 0.8 & 4.40 \ensuremath{\pm} 0.22" in text
    )
    assert r"\$PROCESS & $-$0.700 \ensuremath{\pm} 0.012" in text


def test_any_table_of_a_run_that_did_not_converge_says_so(tmp_path):
    fit = replace(made.postfit(), posterior=made.sampled(converged=False))
    hrp.write(tmp_path / "t.tex", fit, table="impacts")
    (caption,) = re.findall(r"\\caption.*", (tmp_path / "t.tex").read_text())
    assert "NOT CONVERGED" in caption


@pytest.mark.parametrize(
    ("name", "message"), [("t.tex", "yields"), ("t.csv", "yields"), ("t.json", "table is for")]
)
def test_a_table_that_cannot_be_chosen_is_refused(name, message, tmp_path):
    with pytest.raises(hrp.InputError, match=message):
        hrp.write(tmp_path / name, made.postfit(), table="yield")
    assert not list(tmp_path.iterdir())
