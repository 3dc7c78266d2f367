"""What `inspect`, the plots and the warnings say of a model is what its likelihood holds."""

import re

import pytest
from matplotlib.figure import Figure

import heprefprior as hrp
from tests.readers.histfactory.workspaces import modifier, saved
from tests.readers.test_centres import workspace

FIXED_AT_ONE = {"name": "x", "inits": [1.0], "fixed": True}


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("normsys", {"lo": 0.8, "hi": 1.2}),
        ("histosys", {"lo_data": [90.0], "hi_data": [120.0]}),
    ],
)
def test_a_systematic_that_is_fixed_at_one_deviation_is_shown_there(kind, data, tmp_path):
    modifiers = [modifier("x", kind, data), modifier("st", "staterror", [10.0])]
    path = saved(tmp_path, workspace(modifiers, FIXED_AT_ONE, background=[100.0]))
    model = hrp.load(path, parameter=hrp.Parameter("σ", "pb", 2.0))
    assert model.expected(2.0) == pytest.approx([125])
    (channel,) = hrp.inspect(path).channels
    assert [sample.events for sample in channel.samples] == pytest.approx([5, 120])
    ax = hrp.plot.templates(model, ax=Figure().subplots())
    signal, background, band = (patch.get_data() for patch in ax.patches)
    assert [*signal.values, *background.values] == pytest.approx([125, 120])
    # The staterror is a factor of 1 ± 0.1. Its spread in 4096 draws is known to 1.1%.
    assert band.values - band.baseline == pytest.approx([2 * 0.1 * 120], rel=0.045)


def test_a_negative_bin_is_named_unless_a_per_bin_prior_repairs_it(tmp_path):
    document = workspace([modifier("st", "staterror", [0.1] * 3)], background=[2.0, -0.05, 1.0])
    document["channels"][0]["samples"][0]["data"] = [3.0, 0.01, -0.5]
    path = saved(tmp_path, document)
    with pytest.warns(hrp.HepRefPriorWarning, match="floored at zero"):
        signal, background = hrp.load(path).warnings
    assert (signal.kind, signal.places) == ("negative-bin", ("channel 'sr', bin 3 (-0.5 events)",))
    assert background.startswith("Bins whose nominal background is negative: channel 'sr', bin 2")
    assert background.numbers == {"bins": 1, "events": pytest.approx(-0.05)}
    kinds = {warning.kind for warning in hrp.inspect(path, mc_stats="gamma").problems}
    assert kinds == {"negative-signal", "poor-background", "repaired-total"}


def test_a_negative_sample_in_a_positive_sum_needs_no_warning(tmp_path):
    document = workspace([], background=[20.0])
    document["channels"][0]["samples"].append({"name": "int", "data": [-3.0], "modifiers": []})
    model = hrp.load(saved(tmp_path, document), strict=True)
    assert model.expected(0) == pytest.approx([17])


def test_a_notebook_shows_the_central_events_and_the_warnings():
    with pytest.warns(hrp.HepRefPriorWarning):
        model = hrp.counting(observed=[2.5, 1], signal=[1.0, 3.0], background=hrp.Gamma(7, 2))
    shown = model._repr_html_()
    assert shown == hrp.inspect(model)._repr_html_()
    cells = " ".join(re.sub("<.*?>", " ", shown).split())
    assert "counts 2 3.5000 7 4" in cells
    assert "counts signal signal 4" in cells
    assert "counts background background 7" in cells
    assert "fewest MC events" in cells
    assert "Warning: Data that are not whole numbers" in cells
