"""What each kind of histogram gets, in memory and in a ROOT file alike."""

import math
import tracemalloc
import warnings

import hist
import numpy as np
import pytest
import uproot
from scipy import stats

import heprefprior as hrp
from tests.readers.analysis.made import kinds, plain, quietly, root_file, sample, warning, weighted


@pytest.fixture(params=["memory", "file"])
def read(request):
    def model(data=None, s=None, b=None, **options):
        given = {
            "data": plain([3, 4, 5]) if data is None else data,
            "s": weighted([1, 2, 3]) if s is None else s,
            "b": weighted([4, 3, 2]) if b is None else b,
        }
        if request.param == "file":
            path = root_file("in.root", **given)
            return quietly(
                hrp.read_templates, path, data="data", signal="s", background="b", **options
            )
        samples = {"signal": {"s": given["s"]}, "background": {"b": given["b"]}}
        return quietly(hrp.from_hists, data=given["data"], **samples, **options)

    return model


def background(model):
    return model.channels[0].background_prior


@pytest.mark.parametrize("match", ["mean", "count", "mode", "median"])
def test_sums_become_gamma_priors_by_each_convention(read, match):
    w, v = np.array([4.0, 3, 2]), np.array([1.0, 0.5, 0.8])
    model = read(b=weighted(w, v), match=match)
    shape, rate = background(model).prior.shape, background(model).prior.rate
    found, wanted = {
        "mean": ([shape / rate, shape / rate**2], [w, v]),
        "count": ([shape, rate], [w**2 / v + 0.5, w / v]),
        "mode": ([(shape - 1) / rate, shape / rate**2], [w, v]),
        "median": ([stats.gamma.median(shape) / rate, shape / rate**2], [w, v]),
    }[match]
    np.testing.assert_allclose(found, wanted, rtol=1e-8)
    assert (model.match, model.warnings) == (match, ())


def test_poor_and_negative_background_bins_get_shape_one_half_and_keep_their_variance(read):
    model = read(b=weighted([-1, 0.5, 9], [2, 8, 1]))
    prior = background(model).prior
    np.testing.assert_allclose(prior.shape, [0.5, 0.5, 81])
    np.testing.assert_allclose(prior.shape / prior.rate**2, [2, 8, 1])
    assert "channel 'main', sample 'b', bins 1-2" in warning(model, "Background with w <")


def test_a_background_bin_without_events_gets_the_typical_weight_and_warns_only_with_data(read):
    model = read(data=plain([0, 1, 5]), b=weighted([0, 0, 8], [0, 0, 2]))
    prior = background(model).prior
    np.testing.assert_allclose([prior.shape[:2], 1 / prior.rate[:2]], [[0.5, 0.5], [0.25, 0.25]])
    assert "bin 2." in warning(model, "Data where the background has no Monte Carlo event")
    assert read(data=plain([0, 0, 5]), b=weighted([0, 0, 80], [0, 0, 2])).warnings == ()


def sparse(read, **options):
    counts = np.zeros(100)
    counts[[10, 20]] = 2
    return read(data=plain(counts), s=plain(np.ones(100)), b=plain(counts), **options)


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize(("options", "total"), [({}, 4 + 2), ({"empty_bins": "paper"}, 4 + 98 / 2)])
def test_empty_bins_add_at_most_the_error_of_the_template(read, blind, options, total):
    model = sparse(read, blind=blind, **options)
    assert model.expected(0).sum() == pytest.approx(total)
    np.testing.assert_allclose(np.delete(background(model).prior.shape, [10, 20]), 0.5)
    (note,) = model.warnings
    assert note.numbers == pytest.approx({"before": 4, "after": total})
    assert f"(4 events become {total:g})" in note
    with pytest.raises(hrp.InputError, match=r"Repairs that move the total.*`rebin`"):
        sparse(read, blind=blind, strict=True, **options)


def test_empty_bins_can_be_left_at_zero(read):
    model = sparse(read, empty_bins="zero")
    assert (model.expected(0).sum(), model.warnings, model.empty_bins) == (
        pytest.approx(4),
        (),
        "zero",
    )
    model = read(b=weighted([0, 3, 2]), empty_bins="zero")
    assert "count as signal" in warning(model, "Data where the background has no")


def test_each_repair_gives_its_size(read):
    given = {"s": weighted([-1, 2, 3]), "b": weighted([-1, -2, 9], [2, 0, 1])}
    model = read(**given, parameter=hrp.Parameter("σ", "pb", 4))
    sizes = {
        note.kind: note.numbers["events"] for note in model.warnings if "events" in note.numbers
    }
    assert sizes == pytest.approx(
        {"negative-signal": 1, "poor-background": 2, "negative-background": 2}
    )
    totals = warning(model, "Repairs that move")
    assert "'s' (4 events become 5); channel 'main', sample 'b' (6 events become 10)" in totals


@pytest.mark.parametrize("match", ["mean", "count"])
def test_signal_that_is_not_positive_is_exactly_zero(read, match):
    model = read(s=weighted([-1, 0, 3], [1, 1, 1]), match=match)
    prior = model.channels[0].signal_prior
    assert (prior.mean[:2].tolist(), prior.uncertain.tolist()) == ([0, 0], [False, False, True])
    assert "sample 's', bin 1." in warning(model, "Negative signal")


def test_signal_gains_no_yield_from_a_repair(read):
    model = read(s=weighted([0.1, 2, 3], [4, 1, 1]))
    np.testing.assert_allclose(model.expected(1) - model.expected(0), [0.1, 2, 3])


def test_a_bin_without_variance_is_exact(read):
    model = read(b=weighted([4, 3, 2], [0, 1, 0]))
    assert (background(model).uncertain.tolist(), model.warnings) == ([False, True, False], ())


def test_whole_contents_without_sumw2_are_raw_counts_before_any_scale(read):
    model = read(s=plain([1, 2, 3]), b=plain([40, 30, 20]), scale={"b": 0.1})
    np.testing.assert_allclose(background(model).prior.shape, [40, 30, 20])
    np.testing.assert_allclose(background(model).mean, [4, 3, 2])
    assert model.warnings == ()


@pytest.mark.parametrize("signal", [weighted([1, 2, 3], [0, 0, 0]), weighted([1, 2, 3])])
def test_raw_counts_that_are_guessed_for_only_some_templates_need_the_users_word(read, signal):
    given = {"s": signal, "b": plain([10, 10, 10])}
    assert "sample 'b'. They" in warning(read(**given), "Whole contents without sums")
    exact, counted = (read(**given, mc_stats={"b": word}) for word in (False, True))
    assert (exact.warnings, counted.warnings, background(exact).prior) == ((), (), None)
    np.testing.assert_allclose([background(exact).mean, background(counted).prior.shape], 10)


def test_all_samples_can_be_declared_exact(read):
    model = read(b=plain([4.5, 3, 2]), mc_stats=False)
    assert (model.warnings, model.channels[0].signal_prior.prior) == ((), None)


@pytest.mark.parametrize("norm", [(0.9, 110), (0.05, 1.05)])
def test_a_normalisation_with_one_odd_side_warns(read, norm):
    model = read(systematics=[hrp.Normalisation("rate", norm)])
    assert "'rate' is" in warning(model, "Normalisation that looks like a relative error")


def test_a_huge_histogram_is_refused_before_its_bins_are_looked_at():
    huge = hist.Hist.new.Reg(10_000_001, 0, 1).Int64()
    tracemalloc.start()
    try:
        with pytest.raises(hrp.InputError, match="10,000,001 bins; the limit is 10,000,000"):
            hrp.from_hists(signal=huge, blind=True)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_the_rule_for_empty_bins_reaches_files_and_results(read):
    model = sparse(read, empty_bins="paper")
    path = hrp.write_templates("saved.root", model)
    totals = [
        quietly(hrp.load, path, empty_bins=rule).expected(0).sum() for rule in (None, "capped")
    ]
    assert totals == pytest.approx([53, 6])
    hrp.write("result.json", quietly(hrp.posterior, read(empty_bins="zero")))
    assert hrp.read_result("result.json").empty_bins == "zero"


@pytest.mark.parametrize(("rule", "total"), [(None, 6), ("paper", 53), ("zero", 4)])
def test_the_rule_for_empty_bins_holds_for_an_imported_model_with_gamma_priors(rule, total):
    counts = [2.0, 2.0] + [0.0] * 98
    error = {"name": "stat", "type": "staterror", "data": np.sqrt(counts).tolist()}
    strength = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "s", "data": [1.0] * 100, "modifiers": [strength]},
        {"name": "b", "data": counts, "modifiers": [error]},
    ]
    workspace = {
        "channels": [{"name": "c", "samples": samples}],
        "observations": [{"name": "c", "data": counts}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    model = quietly(hrp.load, workspace, mc_stats="gamma", empty_bins=rule)
    assert model.expected(0).sum() == pytest.approx(total)


def test_other_contents_without_sumw2_are_exact_and_the_warning_says_what_to_do(read):
    model = read(b=plain([4.5, 3, 2]))
    assert not background(model).uncertain.any()
    assert "Sumw2()" in warning(model, "Weighted template without sums of squared weights")


def test_data_within_rounding_of_whole_numbers_are_rounded_silently(read):
    model = read(data=plain([465.00000000000006, 1e-8, -1e-8]))
    assert (model.observed.tolist(), model.warnings) == ([465, 0, 0], ())


def test_asimov_data_are_used_as_they_are(read):
    model = read(data=plain([5.5, 5, 4.25]))
    assert model.observed.tolist() == [5.5, 5, 4.25]
    assert "bins 1, 3" in warning(model, "Data that are not whole numbers")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"data": plain([3, -1, 5])}, "sample 'data', bin 2: negative counts"),
        ({"data": plain([3, -1, 5]), "rebin": 3}, "sample 'data', bin 1: negative counts"),
        ({"data": plain([3, math.nan, 5])}, "sample 'data', bin 2: NaN or infinite"),
        ({"data": plain([3, 2e9, 5])}, "bin 2: more events than the limit"),
        ({"s": weighted([1, 2, math.inf])}, "sample 's', bin 3: NaN or infinite"),
        ({"b": plain([math.nan, 2, 3])}, "sample 'b', bin 1: NaN or infinite"),
        ({"b": weighted([1, 2, 3], [1, math.nan, 1])}, "bin 2: NaN or infinite variances"),
        ({"b": weighted([1, 2, 3], [1, -1, 1])}, "negative sums of squared weights"),
        ({"b": weighted([1, 2, 3], flow=(0, math.nan))}, "'b': NaN or infinite underflow"),
        ({"s": weighted([0, -1, 0])}, "has no signal"),
        ({"s": weighted([0, 1, 1]), "b": weighted([0, 0, 0])}, "bin 1: there are data, but"),
        ({"b": weighted([1, 2, 3], edges=[0, 1, 2.5, 3])}, r"\[0, 1, 2, 3\].*\[0, 1, 2.5, 3\]"),
        ({"b": weighted([1, 2])}, "the bins differ.*3 bins.*2 bins"),
        ({"rebin": 2}, "2 does not divide the 3 bins"),
        ({"rebin": 0}, "rebin: must be greater than or equal to 1"),
        ({"rebin": [0, 1.5, 3]}, r"1.5 is not a bin edge \(nearest: 1 and 2\)"),
        ({"bin_range": (2, 1)}, "bin_range: must be two or more edges that increase"),
        ({"bin_range": (0, 7)}, "7 is not a bin edge"),
        ({"match": "average"}, "match: must be 'mean', 'count'"),
        ({"scale": {"bb": 2}}, "Did you mean 'b'"),
        ({"scale": {"b": math.nan}}, "scale must be a finite number"),
        ({"scale": 2}, "scale must map sample names to factors"),
        ({"b": plain([4.5, 3, 2]), "strict": True}, "strict mode:\nWeighted template"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_place(read, given, message):
    with pytest.raises(hrp.InputError, match=message):
        read(**given)


def test_flow_is_left_out_with_a_warning_or_folded_in(read):
    given = {"data": plain([3, 4, 5], flow=(1, 2)), "b": weighted([4, 3, 2], flow=(0, 5))}
    model = read(**given)
    assert model.observed.tolist() == [3, 4, 5]
    assert "'data' (3 events); channel 'main', sample 'b' (5 events)" in warning(model, "Filled")
    folded = read(**given, flow=True)
    assert (folded.observed.tolist(), folded.warnings) == ([4, 4, 7], ())
    np.testing.assert_allclose(sample(folded, "b").variances, [0.4, 0.3, 0.7])


@pytest.mark.parametrize(
    ("options", "edges", "counts"),
    [
        ({"rebin": 2}, [0, 2, 4, 6], [3, 12, 48]),
        ({"rebin": [0, 1, 6]}, [0, 1, 6], [1, 62]),
        ({"rebin": np.array([1, 3, 4])}, [1, 3, 4], [6, 8]),
        ({"bin_range": (1, 4)}, [1, 2, 3, 4], [2, 4, 8]),
        ({"bin_range": (2, None), "rebin": 2}, [2, 4, 6], [12, 48]),
        ({"bin_range": (4, None), "flow": True}, [4, 5, 6], [16, 232]),
    ],
)
def test_bins_are_cut_and_merged(read, options, edges, counts):
    values = [1, 2, 4, 8, 16, 32]
    given = {"data": plain(values, flow=(100, 200)), "b": weighted(values, flow=(100, 200))}
    model = read(**given, s=weighted(values), **options)
    assert (model.channels[0].edges.tolist(), model.observed.tolist()) == (edges, counts)
    np.testing.assert_allclose(sample(model, "b").variances, 0.1 * np.array(counts))


def test_edges_that_passed_through_float32_are_the_same_edges(read):
    edges = np.array([0.1, 0.2, 0.3, 0.7])
    given = {name: weighted([1, 2, 3], edges=edges) for name in ("data", "s")}
    model = read(**given, b=weighted([1, 2, 3], edges=edges.astype("f4")), bin_range=(0.2, 0.7))
    assert model.observed.tolist() == [2, 3]


def test_categories_align_by_label(read):
    def filled(**counts):
        axis = hist.axis.StrCategory(list(counts))
        return hist.Hist(axis).fill(np.repeat(list(counts), list(counts.values())))

    model = read(filled(ee=1, mm=2, em=3), filled(em=4, ee=5), filled(mm=6, em=7, ee=8))
    assert model.channels[0].bin_labels == ("ee", "mm", "em")
    assert [s.yields.tolist() for s in model.channels[0].samples] == [[5, 0, 4], [8, 6, 7]]
    assert "sample 's' lacks 'mm'" in warning(model, "Categories")


@pytest.mark.parametrize("shape", [(2, 3), (2, 3, 4)])
def test_more_axes_are_flattened_with_values_and_variances_in_step(read, shape):
    values = np.arange(1.0, math.prod(shape) + 1).reshape(shape)

    def grid():
        axes = (hist.axis.Regular(size, 0, 1) for size in shape)
        histogram = hist.Hist(*axes, storage=hist.storage.Weight())
        histogram.view().value, histogram.view().variance = values, values**2 / 7
        return histogram

    model = read(grid(), grid(), grid())
    np.testing.assert_array_equal(model.observed, values.ravel())
    np.testing.assert_allclose(background(model).mean, values.ravel())
    np.testing.assert_allclose(background(model).prior.shape, 7)


def test_a_th1f_at_its_limit_may_have_saturated():
    def th1f(values):
        axis = uproot.writing.identify.to_TAxis("xaxis", "", 2, 0.0, 2.0)
        cells = np.array([0, *values, 0], dtype=">f4")
        return uproot.writing.identify.to_TH1x("h", "", cells, 1, 1, 1, 1, 1, None, axis)

    root_file("in.root", data=th1f([5, 2**24]), s=th1f([5, 5]), b=th1f([5, 2**24 - 1]))
    model = quietly(hrp.read_templates, "in.root", data="data", signal="s", background="b")
    message = warning(model, "Bin that may have saturated")
    assert "sample 'data'" in message
    assert "bin 2." in message
    assert "sample 'b'" not in message


def test_an_improper_posterior_is_refused_and_the_others_exist(read):
    model = read(s=weighted([1, 0, 0], [1, 0, 0]))
    with pytest.raises(hrp.ImproperPosteriorError):
        hrp.posterior(model, method="flat")
    assert 0 < hrp.posterior(model).upper_limit() < math.inf


def test_warnings_are_issued_once_per_kind_at_the_call_and_kept_in_the_result():
    background = [weighted([-1, -1, 2], flow=(1, 0)), weighted([-1, -1, 2], flow=(1, 0))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = hrp.from_hists(
            data=plain([1, 2, 3]), signal=weighted([1, 2, 3]), background=background
        )
    assert len(kinds(model)) == len(model.warnings) == 3
    assert [(str(w.message), w.category, w.filename) for w in caught] == [
        (message, hrp.HepRefPriorWarning, __file__) for message in model.warnings
    ]
    assert set(model.warnings) <= set(quietly(hrp.posterior, model).warnings)


def test_too_many_bins_are_refused_unless_they_are_merged(read):
    given = {name: plain(np.ones(100_002)) for name in ("data", "s", "b")}
    with pytest.raises(hrp.InputError, match="100,002 bins; the limit is 100,000"):
        read(**given)
    assert read(**given, rebin=50_001).observed.tolist() == [50_001, 50_001]
