import json

import pytest
from pyhf import writexml

import heprefprior as hrp
from tests.readers.histfactory.workspaces import all_modifiers, assert_same_yields
from tests.readers.mangling import SAVED_AS


def workspace():
    document = all_modifiers()
    document["channels"][0]["samples"][0]["modifiers"][3]["name"] = "staterror_z"
    document["channels"][0]["samples"][1]["modifiers"][3]["name"] = "staterror_z"
    return document


@pytest.fixture
def top(tmp_path, monkeypatch):
    """A configuration laid out as hist2workspace wants it, read from another folder."""
    for folder in ("config", "data", "elsewhere"):
        (tmp_path / folder).mkdir()
    monkeypatch.chdir(tmp_path)
    text = writexml.writexml(json.loads(json.dumps(workspace())), "config", "data", "fit")
    (tmp_path / "config/fit.xml").write_bytes(text)
    monkeypatch.chdir(tmp_path / "elsewhere")
    return tmp_path / "config/fit.xml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_xml_gives_the_model_of_the_workspace_that_it_was_written_from(top):
    model = hrp.load(top)
    assert_same_yields(model, workspace())
    assert {source.name.rpartition("/")[2] for source in model.inputs} == {
        "fit.xml",
        "fit_a.xml",
        "fit_z.xml",
        "data.root",
    }


@pytest.mark.parametrize("way", SAVED_AS)
def test_the_encoding_of_xml_changes_nothing(top, way):
    clean = hrp.load(top)
    for path in top.parent.glob("*.xml"):
        text = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- µ -->\n{path.read_text()}'
        path.write_bytes(SAVED_AS[way](text))
    assert repr(hrp.load(top).channels) == repr(clean.channels)


def test_a_blind_read_does_not_open_the_data(top):
    edit(top.with_name("fit_z.xml"), "histz_data", "hidden")
    assert hrp.load(top, blind=True).blind
    with pytest.raises(hrp.InputError, match=r"fit_z\.xml.*hidden"):
        hrp.load(top)


def test_what_pyhf_would_skip_is_refused(top):
    edit(top, "<POI>", '<ConstraintTerm Type="Gamma">jes</ConstraintTerm><POI>')
    with pytest.raises(hrp.InputError, match="<ConstraintTerm> in <Measurement> is not supported"):
        hrp.load(top)


def test_what_pyhf_reads_unlike_root_is_reported(top):
    config = '<StatErrorConfig RelErrorThreshold="0.05" ConstraintType="Poisson"/><Sample'
    edit(top.with_name("fit_z.xml"), "<Sample", config)
    with pytest.warns(hrp.HepRefPriorWarning, match="StatErrorConfig"):
        hrp.load(top)


def test_a_channel_file_points_to_the_top_level_one(top):
    with pytest.raises(hrp.InputError, match="Give the top-level file"):
        hrp.load(top.with_name("fit_a.xml"))
