"""What a user changes in a plot: its texts in the call, and its legend and notes afterwards."""

import ast
import io
import pickle

import matplotlib as mpl
import matplotlib.pyplot as plt
import mplhep
import pytest

import heprefprior as hrp
from tests.plot.extents import texts_of
from tests.plot.gallery import GALLERY
from tests.plot.test_content import legend

KINDS = "posterior-numbers prior templates pulls expected coverage scan scan-plane robustness"


def pixels(ax):
    stream = io.BytesIO()
    ax.figure.savefig(stream, format="raw", dpi=40)
    return stream.getvalue()


@pytest.mark.parametrize("kind", KINDS.split())
def test_an_unknown_text_is_refused_with_a_list_by_which_every_word_can_be_replaced(kind):
    with pytest.raises(hrp.InputError, match="has no text 'Limit'") as refusal:
        GALLERY[kind](text={"Limit": "Grenze"}, energy=13)
    assert plt.get_fignums() == []
    known = ast.literal_eval(f"[{str(refusal.value).partition('Its texts are ')[2]}]")
    figure = GALLERY[kind](text=dict.fromkeys(known, "§"), energy=13).figure
    figure.draw_without_rendering()
    shown = "".join(text.get_text() for ax in figure.axes for text in texts_of(ax))
    assert "§" in shown
    assert not any(map(str.isalpha, shown.replace("mathdefault", "").replace("times", "")))


def test_an_empty_replacement_removes_an_entry_and_a_broken_one_is_refused():
    texts = legend(GALLERY["posterior"](text={"Flat prior": "", "95% upper limit": "$x_{95}$"}))
    assert texts[1:] == ["Reference prior (Method 1)", "Reference prior (Method 2)", "$x_{95}$"]
    for text, message in (({"Flat prior": r"$\frac$"}, "typeset"), (["a"], "text must map")):
        with pytest.raises(hrp.InputError, match=message):
            GALLERY["posterior"](text=text)


@pytest.mark.parametrize(
    ("kind", "style"),
    [("scan", "CMS"), ("templates", "ATLAS"), ("scan-plane", "none"), ("expected", "LHCb")],
)
def test_calling_legend_again_changes_no_pixel(kind, style):
    ax = GALLERY[kind](style=style)
    pixels(ax)  # lets the layout settle
    first, before = ax.get_legend(), pixels(ax)
    assert ax.legend() is not first
    assert pixels(ax) == before


def test_a_new_legend_has_the_user_s_curves_and_choices():
    ax = GALLERY["posterior"](style="CMS")
    before, font = legend(ax)[1:], ax.get_legend().get_texts()[0].get_fontproperties()
    ax.lines[2].remove()
    ax.lines[1].set_label("_hidden")
    ax.axvline(3, label="Mine")
    key = ax.legend(loc="lower left", title="Title")
    assert legend(ax) == ["Title", before[0], before[3], "Mine"]
    assert key.get_texts()[-1].get_fontproperties() == font
    assert ax.bbox.count_contains(key.get_window_extent().corners()) == 4
    assert ax.legend(prop={"size": 5}, ncol=2).get_texts()[0].get_fontsize() == 5
    assert before[0] in [text.get_text() for text in ax.figure.legend().get_texts()]
    ax.clear()
    ax.plot([1], label="New")
    ax.legend()
    assert legend(ax) == ["", "New"]


def test_added_text_has_the_plot_s_font_and_other_axes_keep_theirs():
    settings = dict(mpl.rcParams)
    ax = pickle.loads(pickle.dumps(GALLERY["posterior"](style="CMS")))
    added = [ax.text(1, 0.1, "$x$"), ax.annotate("a", (1, 0.1)), ax.set_title("b")]
    pixels(ax)
    assert {text.get_fontname() for text in added} == {"TeX Gyre Heros"}
    assert added[0].get_math_fontfamily() == ax.xaxis.label.get_math_fontfamily()
    assert added[0].get_fontsize() > 20
    assert ax.text(1, 0.1, "small", fontsize=7).get_fontsize() == 7
    assert plt.subplots()[1].text(0, 0, "plain").get_fontname() == "DejaVu Sans"
    assert dict(mpl.rcParams) == settings


@pytest.mark.parametrize("style", ["CMS", "ATLAS"])
def test_curves_have_the_experiment_s_colours(style):
    cycle = getattr(mplhep.style, style)["axes.prop_cycle"]
    with mpl.rc_context({"axes.prop_cycle": cycle}):
        by_settings = GALLERY["posterior"]()
    for ax in (GALLERY["posterior"](style=style), by_settings):
        assert [line.get_color() for line in ax.lines] == cycle.by_key()["color"][:3]
