"""The report, on simulated inputs. The page is read as a reviewer would read it."""

import json
import re
import shlex
import shutil
import subprocess
from hashlib import sha256
from html.parser import HTMLParser
from pathlib import Path

import hist
import pytest
import uproot

import heprefprior as hrp
from heprefprior.cli import main
from heprefprior.cli.report import _public

SAMPLES = ["<b>", "$x", "<script>alert(1)</script>", 'a & "b"']
REGION, SYSTEMATIC = "</td><i>", '"><img src=x>'
NEEDS_DATA = ["posterior", "postfit", "p-values", "impacts", "breakdown", "correlations"]
NEEDS_DATA += ["channels", "bins", "evidence"]
QUICK = "--method method1 --precision 0.03 --plot-format none"


class Page(HTMLParser):
    """The elements of a page, and the texts and pictures of each section."""

    def __init__(self, source):
        super().__init__()
        self.elements, self.section = [], "top"
        self.texts, self.pictures = {"top": ""}, {}
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "section":
            self.section = dict(attributes)["id"]
            self.texts[self.section], self.pictures[self.section] = "", []
        elif tag == "img":
            self.pictures[self.section].append(dict(attributes)["alt"])
        elif tag in ("td", "th"):
            self.texts[self.section] += "|"

    def handle_data(self, text):
        self.texts[self.section] += text

    @property
    def left_out(self):
        return [name for name, text in self.texts.items() if "Left out: " in text]


def page_in(folder):
    return Page(Path(folder, "report.html").read_text(encoding="utf-8"))


def workspace(path, signal_region=(31, 19), control_region=(203, 98)):
    def sample(name, yields, *modifiers):
        return {"name": name, "data": yields, "modifiers": list(modifiers)}

    def rate(name, size):
        return {"name": name, "type": "normsys", "data": {"lo": 1 - size, "hi": 1 + size}}

    signal, first, second, third = SAMPLES
    strength = {"name": "mu", "type": "normfactor", "data": None}
    channels = {
        "SR": [
            sample(signal, [4, 9], strength),
            sample(first, [20, 6], rate("small", 0.01)),
            sample(second, [5, 3], rate(SYSTEMATIC, 0.2)),
        ],
        REGION: [sample(second, [170, 90], rate(SYSTEMATIC, 0.2)), sample(third, [11, 7])],
    }
    counts = zip(channels, (signal_region, control_region), strict=True)
    document = {
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "observations": [{"name": name, "data": list(data)} for name, data in counts],
        "measurements": [{"name": "simulated", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    Path(path).write_text(json.dumps(document))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the whole report on a model with awkward names."""
    folder = tmp_path_factory.mktemp("report")
    workspace(folder / "w.json")
    options = [*QUICK.split(), "--seed", "7", "--max-variations", "1"]
    assert main(["report", str(folder / "w.json"), "--out", str(folder), *options]) == 0
    return folder


def test_the_page_has_every_part_with_its_plots(folder):
    page = page_in(folder)
    assert page.left_out == []
    assert {name for name, shown in page.pictures.items() if not shown} == {
        *("inputs", "warnings", "model", "p-values", "bins")
    }
    assert "This plot is left out" not in "".join(page.texts.values())
    impacts = hrp.read_result(folder / "postfit.json")["method1"].impacts.values()
    noise = max(abs(impact.value) / impact.error for impact in impacts) < 4
    assert ("their order may be chance" in page.texts["impacts"]) == noise
    assert "|R-hat" in page.texts["posterior"]
    assert sha256((folder / "w.json").read_bytes()).hexdigest() in page.texts["inputs"]
    assert "|seed|7" in page.texts["inputs"]
    assert f"|heprefprior|{hrp.__version__}" in page.texts["inputs"]


def test_the_numbers_are_those_of_python_and_of_the_files_beside_the_page(folder):
    model, page = hrp.load(folder / "w.json"), page_in(folder)
    direct = hrp.evidence(model, precision=0.03, seed=7)
    assert hrp.read_result(folder / "evidence.root").significance == direct.significance
    shown, error = re.search(
        r"Significance\|([\d.]+)(?: ± ([\d.]+))?", page.texts["evidence"]
    ).groups()
    assert float(shown) == pytest.approx(direct.significance, abs=float(error or 1e-3))
    fit = hrp.read_result(folder / "postfit.json")["method1"]
    shown, error = re.search(r"All channels\|([\d.]+) ± ([\d.]+)", page.texts["p-values"]).groups()
    assert float(shown) == pytest.approx(fit.p_value, abs=float(error))
    for stem in ("result", "expected", "postfit", "evidence"):
        assert "\\begin{" in (folder / f"{stem}.tex").read_text()
        assert "," in (folder / f"{stem}.csv").read_text()


def test_the_largest_variations_are_shown_and_the_rest_counted(folder):
    page = page_in(folder)
    (caption,) = page.pictures["variations"]
    assert SYSTEMATIC in caption
    assert "the 1 of 2 systematics" in page.texts["variations"]


def check_is_inert(page):
    """Names made no element, and nothing refers to anything outside the page."""
    assert not {tag for tag, _ in page.elements} & {"script", "link", "iframe", "b", "i", "base"}
    for _, attributes in page.elements:
        assert attributes.get("src", "data:image/png;").startswith("data:image/png;")
        assert attributes.get("href", "#top")[1:] in page.texts
        assert not [name for name in attributes if name.startswith("on")]
    for name in (*SAMPLES, REGION):
        assert f"|{name}|" in page.texts["postfit"]
    assert f"|{SYSTEMATIC}|" in page.texts["impacts"]


def test_names_stay_text_and_the_page_refers_to_nothing_outside(folder):
    check_is_inert(page_in(folder))
    assert not re.search(r"://|url\(|@import", (folder / "report.html").read_text())


def test_a_browser_without_a_network_shows_the_names_and_every_picture(folder, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("there is no chromium")
    offline = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*offline, "true"]).returncode:
        pytest.skip("the browser cannot be cut off from the network here")
    alone, printed = shutil.copy(folder / "report.html", tmp_path), tmp_path / "page.pdf"
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path / 'user'}"]
    flags += ["--dump-dom", f"--print-to-pdf={printed}", Path(alone).as_uri()]
    done = subprocess.run([*offline, browser, *flags], capture_output=True, check=True, timeout=300)
    page = Page(done.stdout.decode())
    check_is_inert(page)
    widths = re.findall(
        rb"/Subtype /Image\s+/Width (\d+)[^>]*?(?:RGB|ICCBased)", printed.read_bytes()
    )
    assert sum(int(width) > 1000 for width in widths) == sum(map(len, page.pictures.values())) > 10


def test_a_blind_report_does_not_depend_on_the_hidden_counts(cli):
    options = f"--blind --nuisances data --control-region {shlex.quote(REGION)} --max-variations 0"
    options += f" --toys 3 {QUICK} --json --out o"

    def outputs(**counts):
        workspace("w.json", **counts)
        done = cli(f"report w.json {options}")
        assert done.status == 0, done.err
        shown = [path for path in Path("o").iterdir() if path.suffix != ".root"]
        texts = {"out": done.out} | {path.name: path.read_text() for path in shown}
        return {name: re.sub(r"sha256:\w+", "", text) for name, text in texts.items()}

    first = outputs()
    assert outputs(signal_region=(77777, 0)) == first
    page = page_in("o")
    assert page.left_out == ["variations", *NEEDS_DATA]
    assert f"except in the control regions: {REGION}." in page.texts["top"]
    assert f"|{REGION}|2|301|" in page.texts["model"]
    assert "control regions before the fit, with their data" in page.pictures["templates"][-1]
    assert outputs(control_region=(150, 70))["expected.csv"] != first["expected.csv"]


def test_a_blind_report_from_keys_reads_the_data_of_the_control_region_only(cli):
    with uproot.recreate("h.root") as file:  # the data of SR do not exist
        for key in ("SR/s", "SR/b", "CR/s", "CR/b", "CR/data"):
            file[key] = hist.Hist.new.Reg(1, 0, 1).Double().fill([0.5] * 30)
    line = "h.root --channel SR,CR --data {channel}/data --signal {channel}/s --background"
    line += " {channel}/b --blind --toys 4 --nuisances data --control-region CR --json"
    assert cli(f"expected {line}").json["results"]["method1"]["control_regions"] == ["CR"]


def test_a_refused_part_is_stated_and_the_rest_is_made(cli):
    Path("card.txt").write_text(
        "bin a\nobservation 4\nbin a a\nprocess s b\nprocess 0 1\nrate 1 2\n"
        "scale rateParam a s 1 [0,5]\n"
    )
    done = cli("report card.txt --method flat --precision 0.05 --json --out o")
    reason = done.json["posterior"]["reason"]
    assert "improper" in reason
    page = page_in("o")
    assert f"Left out: {reason}" in page.texts["posterior"]
    assert page.pictures["templates"]
    assert Path("o/templates.png").exists()
    assert not Path("o/result.json").exists()


def test_a_run_that_did_not_converge_is_marked_at_the_top(cli):
    workspace("w.json")
    budget = "--precision 1e-5 --max-draws 3000 --toys 2 --max-variations 0 --mask '<*'"
    line = f"report w.json --method method1 {budget} --plot-format none --out o"
    assert cli(f"{line} --strict").status == 2
    assert not Path("o/report.html").exists()
    assert cli(line).status == 0
    page = page_in("o")
    assert "Posterior and diagnostics: Method 1 is NOT CONVERGED" in page.texts["top"]
    for section in ("warnings", "postfit", "impacts", "evidence"):
        assert "NOT CONVERGED" in page.texts[section]


def test_the_command_on_the_page_makes_the_same_page(cli):
    line = "data/single_top.root --signal tchan --background ttbar --background 'w*' --no-log-y"
    line += " --parameter σ pb 3.46 --rebin 10 --no-channels-alone --asimov --out o"
    assert cli(f"report {line} --plot-format none").status == 0
    first, page = Path("o/report.html").read_text(), page_in("o")
    assert "No observed count was read." in page.texts["top"]
    shutil.rmtree("o")
    command = re.search("heprefprior (report .*)", page.texts["inputs"])[1]
    assert "--no-channels-alone" in command
    assert cli(command).status == 0
    assert Path("o/report.html").read_text() == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--out DIR"),
        ("--out o --group a=smal", "Did you mean 'small'"),
        ("--out o --sampler nuts", "unknown sampler"),
        ("--out o --nuisances data --control-region CR", "'CR'"),
        ("--out o --control-region SR", "--nuisances data"),
        ("--out o --nuisances fit", "prior, data"),
        ("--out o --toys 5 --asimov", "only one of"),
        ("--out o --value -1", "--value"),
    ],
)
def test_a_wrong_option_is_an_error_and_not_a_missing_part(cli, options, message):
    workspace("w.json")
    done = cli(f"report w.json {options}")
    assert (done.status, list(Path().glob("o/*"))) == (2, [])
    assert message in done.err


def test_the_page_leaves_out_the_secrets_of_a_url():
    assert _public("https://me:pass@example.org/a.root?token=1") == "https://example.org/a.root"
    assert _public("root://example.org//run?.root") == "root://example.org//run?.root"
