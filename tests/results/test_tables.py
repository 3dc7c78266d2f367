import math
import pickle
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import heprefprior as hrp
from heprefprior._notes import Note
from heprefprior.model.binned import Parameter
from heprefprior.results.tables import measured, rounded, with_error
from tests import manual
from tests.results import made


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (9.359758, 1e-8, "9.3598"),
        (9.359758, 0.0, "9.3598"),
        (9.359758, 0.00031, "9.3598 ± 0.0003"),
        (9.359758, 0.0123, "9.360 ± 0.012"),
        (9.359758, 0.047, "9.36 ± 0.05"),
        (9.359758, 0.0996, "9.36 ± 0.10"),
        (93597.58, 470, "93600 ± 500"),
        (9.359758e-9, 4.7e-11, "9.36e-09 ± 5e-11"),
        (9.99999, 1e-9, "10.0000"),
        (1.0, 0.0, "1.0000"),
        (0.0, 0.02, "0 ± 0.020"),
        (2.0, 35.0, "2.0 ± 35.0"),
        (2.0, math.inf, "2.0000 ± ∞"),
        (math.inf, 0.1, "∞"),
    ],
)
def test_numbers_are_rounded_to_the_digits_that_the_error_supports(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-250, 250), st.floats(-12, 0))
def test_rounding_moves_a_number_by_no_more_than_its_error_or_its_fifth_digit(power, relative):
    value, error = 10**power, 10 ** (power + relative)
    assert abs(float(rounded(value, error)) - value) <= max(0.15 * error, 5.1e-5 * value)


def test_a_narrow_peak_gets_the_digits_that_resolve_it():
    limit = stats.gamma(1e7).ppf(0.95)
    shown = str(made.posterior(1e7)).splitlines()[3].split()[2]
    assert float(shown) == pytest.approx(limit, abs=10)


def test_a_posterior_prints_the_summaries_of_its_distribution():
    gamma = stats.gamma(4.5)
    limit, median, low, high = gamma.ppf([0.95, 0.5, 0.16, 0.84])
    row = f"{limit:.4f} {median:.4f} [{low:.4f}, {high:.4f}] 4.5000 {gamma.std():.4f}"
    assert manual.agrees(f"... σ [pb] ... Method 1 {row} ... match mean ...", str(made.posterior()))


def test_moments_that_do_not_exist_print_as_infinite():
    assert str(made.heavy_tailed()).splitlines()[3].split()[-2:] == ["∞", "∞"]


def test_a_run_that_did_not_converge_is_marked_in_text_and_html():
    good, bad = made.sampled(), made.sampled(converged=False)
    assert "NOT CONVERGED" not in str(good) + good._repr_html_()
    assert "Method 1 (NOT CONVERGED)" in str(bad)
    assert "\n!!! " in str(bad)
    assert "do not quote it" in bad._repr_html_()
    study = replace(made.mass_scan(), warnings=(Note("not-converged", "Too few draws."),))
    assert "\n!!! " in str(study)
    assert "\n!!! " not in str(made.mass_scan())


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.text += " " * (tag != "span")

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", made.one_of_each())
def test_a_notebook_shows_what_a_terminal_does_with_names_as_text(kind):
    hostile = "<script>$x$ \x1b[2J"
    result = replace(made.one_of_each()[kind], parameter=Parameter(hostile), warnings=(hostile,))
    page = Page(result._repr_html_())
    assert "script" not in page.tags
    assert "\x1b" not in repr(result)
    assert repr(result) == str(result)
    words = [word for word in str(result).split() if word.strip("-")]
    assert [word.lower() for word in words] == page.text.lower().split()


@pytest.mark.parametrize(
    ("result", "shown"),
    [
        (
            made.expected(),
            "... 10,000 toys ... 95% upper limit 1.560 2.130 3.000 ± 0.020 4.290 ...",
        ),
        (made.coverage(), "... 1 0.9900 ± 0.0022 0.640 ± 0.005 direct sum ..."),
        (
            made.mass_scan(),
            "... mass Observed ... 3.600 ± 0.015 1.560 2.130 3.000 ± 0.030 4.29 6.03 40 ...",
        ),
        (made.patch_scan(labels=("mass",)), "... signal Point Observed ... C1N2_Wh_150_0 ..."),
        (made.mass_scan(), "... observed limit crosses the theory curve at mass = 365.1 ..."),
        (
            made.robustness(),
            "... Method 2 8.20 ± 0.04 -2.4% ... Flat prior none: the posterior ...",
        ),
    ],
    ids=["expected", "coverage", "scan", "patches", "crossing", "robustness"],
)
def test_studies_print_their_numbers(result, shown):
    assert manual.agrees(shown, str(result)), str(result)


def test_the_moments_of_a_sampled_run_are_shown_with_their_errors():
    assert "4.500 ± 0.015  2.121 ± 0.012" in str(made.sampled())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0003, 0.012, "0.000 ± 0.012"),
        (-0.0003, 0.05, "0.00 ± 0.05"),
        (0.00631, 4e-5, "0.00631 ± 0.00004"),
        (1e-12, 4e-9, "0 ± 4e-09"),
        (-1234.5, 47, "-1230 ± 50"),
        (2.0, 1e-12, "2.0000"),
        (2.0, 0.0, "2.0000"),
        (math.inf, math.nan, "∞"),
    ],
)
def test_a_measurement_has_no_digit_below_those_of_its_error(value, error, text):
    assert measured(value, error) == text


@pytest.mark.parametrize(
    "shown",
    [
        "SR $1 $PROCESS 12.0 ± 2.4 13.2 ± 0.7 0.0066",
        "SR $1 Total 60 ± 12 66.0 ± 3.3 0.033 SR $1 Data 68 68",
        "All channels 0.4200 ± 0.0030",
        "uses the data twice, so it is conservative",
        "background[SR][3] 0.118 ± 0.012 2.1000 0.20000 0.40000 0.80000",
        "data statistics 64.0 ± 0.4 1.697 ± 0.011",
        "need not add up",
        "the 10 strongest of 28 pairs",
        "SR $1 4.400 ± 0.020 [2.100, 7.300] <i>/CR none: it has no signal",
    ],
)
def test_a_fit_prints_its_numbers(shown):
    assert shown in " ".join(str(made.postfit()).split())


def test_evidence_prints_its_numbers():
    shown = " ".join(str(made.evidence()).split())
    assert "ln B at σ = 3 pb 5.247 ± 0.012 Significance 3.616 ± 0.005" in shown


def test_a_fit_shows_the_same_in_a_notebook_with_names_as_text():
    fit = made.postfit(["<script>", "$x"])
    page = Page(fit._repr_html_())
    assert not {"script", "i"} & page.tags
    assert [w for w in str(fit).lower().split() if w.strip("-")] == page.text.lower().split()


def test_models_pulls_and_dicts_of_posteriors_are_tables_in_ipython():
    formatter = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    found = hrp.posteriors(
        hrp.counting(observed=0, signal=1.0, background=0.0), ["method1", "flat"]
    )
    pulls = made.sampled().pulls
    for value, kind, shown in (
        (found, dict, "Flat prior 2.9957"),
        (pulls, tuple, "mu_ttbar 1.0234 ± 0.0007"),
    ):
        again = pickle.loads(pickle.dumps(value))
        assert isinstance(again, kind)
        formats, _ = formatter.format(again)
        assert shown in " ".join(formats["text/plain"].split())
        assert shown in " ".join(Page(formats["text/html"]).text.split())
    assert pulls == tuple(pulls)
    found["mine"] = found["flat"]
    assert formatter.format(found)[0].keys() == {"text/plain"}
    page = Page(formatter.format(made.model(channels=7))[0]["text/html"])
    assert "b" not in page.tags
    assert "m_{T} [GeV]: 100 to 200" in page.text
    assert "Shown are 30 of 35 rows" in page.text
