import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
from matplotlib.colors import to_rgb

import heprefprior as hrp
from heprefprior.plot._style import STYLES
from tests.plot.extents import faults, texts_of
from tests.plot.gallery import GALLERY, posteriors
from tests.results import made

LABEL = {"status": "Preliminary", "luminosity": 138, "energy": 13.6}
# Each plot in one style, in turn.
CASES = {(name, STYLES[index % len(STYLES)]) for index, name in enumerate(GALLERY)}


@pytest.mark.parametrize(("name", "style"), sorted(CASES))
def test_nothing_overlaps_or_is_cut_off_and_no_setting_changes(name, style):
    settings = dict(mpl.rcParams)
    ax = GALLERY[name](style=style, **LABEL)
    assert dict(mpl.rcParams) == settings
    assert faults(ax.figure) == []
    shown = " ".join(text.get_text() for text in texts_of(ax))
    assert all(word in shown for word in ("Preliminary", "138", "13.6", style.replace("none", "")))


def test_the_measurement_finds_faults():
    ax = plt.subplots()[1]
    ax.plot([0, 0.5, 1], [0, 0.5, 1])
    ax.text(0.5, 0.5, "over the point", ha="center", va="center")
    ax.text(1, 1, "a long text that runs off the page")
    ax.text(1, 1, "under it", va="center")
    found = " ".join(faults(ax.figure))
    assert all(fault in found for fault in ("cut off", " on ", "covers"))


def test_plots_go_on_the_axes_that_they_are_given():
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    assert GALLERY["posterior"](ax=axes[0, 0], style="CMS") is axes[0, 0]
    assert GALLERY["scan"](ax=axes[1, 0], style="ATLAS") is axes[1, 0]
    assert GALLERY["templates"](ax=axes[:, 1]) is axes[0, 1]
    assert plt.get_fignums() == [figure.number]
    assert axes[1, 1].get_ylabel() == "Data / Pred."
    assert faults(figure) == []


@pytest.mark.parametrize(
    ("form", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")]
)
def test_a_styled_plot_with_awkward_names_is_saved_in_each_format(form, start):
    stream = io.BytesIO()
    GALLERY["posterior-names"](style="LHCb").figure.savefig(stream, format=form)
    assert stream.getvalue().startswith(start)


def test_curves_and_neighbouring_fills_differ_without_their_hue():
    curves = hrp.plot.posterior(posteriors()).lines
    assert len({curve.get_linestyle() for curve in curves}) == len(curves) == 3
    layers = hrp.plot.templates(made.model(backgrounds="abcdefgh")).patches[:-1]
    assert len({layer.get_facecolor() for layer in layers}) == len(layers) == 8
    assert all(layer.get_linewidth() and max(to_rgb(layer.get_ec())) < 0.2 for layer in layers)
