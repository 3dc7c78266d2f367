"""Trees and histograms that ROOT itself writes, against what ROOT reads in them."""

import importlib.util
import json
import subprocess
import sys

import pytest

import heprefprior as hrp
from tests.readers.analysis.made import quietly, warning

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("ROOT"), reason="needs ROOT")

SELECTIONS = [
    "v[1] > 30",
    "Length$(v) == 2 || fixed[2] > 90",
    "Sum$(counted) > 60 && !flag",
    "leaves.x > 10 && leaves.y < 100",
    "byte * byte > 300",
    "event - 50 < 0",
]
WRITER = '''
import json, sys, ROOT
ROOT.gInterpreter.Declare("""
void write_all() {
  TFile file("root.root", "recreate");
  TTree tree("T", "");
  std::vector<float> v; float fixed[3]; int n; double counted[4]; bool flag;
  struct {float x; int y;} leaves; unsigned char byte; unsigned long long event;
  tree.Branch("v", &v); tree.Branch("fixed", fixed, "fixed[3]/F"); tree.Branch("n", &n);
  tree.Branch("counted", counted, "counted[n]/D"); tree.Branch("leaves", &leaves, "x/F:y/I");
  tree.Branch("flag", &flag); tree.Branch("byte", &byte); tree.Branch("event", &event);
  for (int i = 0; i < 100; i++) {
    n = i % 4; v.assign(n, i); flag = i % 3; leaves = {float(i), 2 * i}; byte = event = i;
    for (int k = 0; k < 3; k++) fixed[k] = counted[k] = i + k;
    tree.Fill();
    if (i == 50) tree.Write();
  }
  tree.Write();
  TNtuple weighted("weighted", "", "x"); weighted.Fill(1); weighted.SetWeight(3); weighted.Write();
  TH1F grown("grown", "", 3, 0, 3); grown.SetCanExtend(TH1::kAllAxes);
  for (auto label : {"a", "b", "c", "d", "d"}) grown.Fill(label, 1.);
  grown.Write();
  TH1D set("set", "", 4, 0, 4);
  for (int bin : {4, 1, 3, 2}) {
    set.GetXaxis()->SetBinLabel(bin, TString("edcba"[bin])); set.SetBinContent(bin, 10 * bin);
  }
  set.Write();
  TH2F grid("grid", "", 2, 0, 2, 3, 0, 3); grid.Fill(.5, 2.5, 3.); grid.Fill(1.5, .5, 2.);
  grid.Write();
  TH1D buffered("buffered", "", 2, 0, 0); buffered.Fill(1); buffered.Write();
  TProfile profile("profile", "", 2, 0, 2); profile.Fill(1, 1); profile.Write();
  int bins[] = {2, 1, 2, 3}; double lows[] = {0, 0, 0, 0}, highs[] = {2, 1, 2, 3};
  THnD four("four", "", 4, bins, lows, highs); four.Sumw2();
  const char *labels[][2] = {{"sig", "bkg"}, {"SR", ""}, {"nominal", "jesUp"}};
  for (int a = 0; a < 3; a++)
    for (int k = 0; k < bins[a]; k++) four.GetAxis(a)->SetBinLabel(k + 1, labels[a][k]);
  four.GetAxis(2)->SetName("syst");
  double at[][4] = {{.5, .5, .5, 2.5}, {1.5, .5, .5, .5}, {1.5, .5, 1.5, .5}};
  for (int k = 0; k < 3; k++) four.Fill(at[k], k + 2.);
  four.Write();
  THnF counted_n("counted_n", "", 1, bins, lows, highs); counted_n.Fill(at[1]); counted_n.Write();
  THnSparseD sparse("sparse", "", 4, bins, lows, highs); sparse.Write();
  TNtuple indexed("indexed", "", "y"); indexed.Fill(1); indexed.BuildIndex("y"); indexed.Write();
}""")
ROOT.write_all()
file = ROOT.TFile("root.root")
import heprefprior as hrp
channels = {key: file.Get(key) for key in ("set", "grid")}
model = hrp.from_hists(signal=channels, channels=list(channels), blind=True)
sums = [[c.bin_labels, *c.samples[0].yields, *c.samples[0].variances] for c in model.channels]
stack = ROOT.THStack("stack", "")
stack.Add(file.Get("set"))
(stacked,) = hrp.from_hists(signal=stack, blind=True).channels[0].samples
counts = [file.Get("T").GetEntries(s) for s in sys.argv[1:]]
print(json.dumps([counts, sums, [stacked.name, *stacked.yields]]))
'''


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("root")
    command = [sys.executable, "-c", WRITER, *SELECTIONS]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return folder / "root.root", *json.loads(done.stdout)


def test_selections_on_every_kind_of_branch_count_what_root_counts(written):
    path, counts, *_ = written
    channels = {selection: {"selection": selection} for selection in SELECTIONS}
    model = hrp.read_ntuples(signal=path, tree="T", channels=channels, blind=True, chunk_size=33)
    assert model.expected(1) == pytest.approx(counts)


def test_the_weight_of_a_tree_is_pointed_out(written):
    model = quietly(hrp.read_ntuples, signal=written[0], tree="weighted", blind=True)
    assert ": 3 in " in warning(model, "Tree with a weight of its own")


def test_labels_belong_to_their_bins_in_whatever_order_they_were_set(written):
    path = written[0]
    channel = hrp.read_templates(path, signal="grown", background="set", blind=True).channels[0]
    assert channel.bin_labels == ("a", "b", "c", "d")
    assert [each.yields.tolist() for each in channel.samples] == [[1, 1, 1, 2], [40, 30, 20, 10]]


def test_histograms_of_pyroot_are_read_in_memory(written):
    assert written[2] == [
        [["d", "c", "b", "a"], *[10, 20, 30, 40], *[10, 20, 30, 40]],
        [None, *[0, 0, 3, 2, 0, 0], *[0, 0, 9, 4, 0, 0]],
    ]


def test_a_stack_of_pyroot_names_its_samples(written):
    assert written[3] == ["set", 10, 20, 30, 40]


def test_a_thn_holds_samples_channels_and_variations(written):
    keys = {"histogram": "four", "axes": {"sample": "x", "channel": "y", "systematic": "syst"}}
    model = quietly(
        hrp.read_templates,
        written[0],
        **keys,
        signal="sig",
        background="bkg",
        blind=True,
        empty_bins="zero",
    )
    (channel,) = model.channels
    assert (channel.name, [s.variances.tolist() for s in channel.samples]) == (
        "SR",
        [[0, 0, 4], [9, 0, 0]],
    )
    assert model.expected(1, {"jes": 1}) == pytest.approx([4, 0, 2], abs=1e-8)
    (raw,) = hrp.read_templates(written[0], signal="counted_n", blind=True).channels[0].samples
    assert raw.yields.tolist() == raw.variances.tolist() == [0, 1]


def test_a_friend_that_root_would_match_by_its_index_is_refused(written):
    with pytest.raises(hrp.InputError, match="BuildIndex"):
        hrp.read_ntuples(signal=written[0], tree="weighted", friends="indexed", blind=True)
    keys = {"tree": "indexed", "friends": "weighted", "weight": "x + y"}
    assert hrp.read_ntuples(signal=written[0], **keys, blind=True).expected(1) == pytest.approx([2])


@pytest.mark.parametrize(
    ("key", "message"),
    [("buffered", "BufferEmpty"), ("profile", "TProfile"), ("sparse", "THnSparse")],
)
def test_a_histogram_whose_bins_are_not_its_counts_is_refused(written, key, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.read_templates(written[0], signal=key, blind=True)
