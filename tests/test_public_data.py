"""The setting that names the folder of the public inputs."""

import pytest

from benchmarks import published
from benchmarks.common import Unavailable
from tests import public_data


def test_tests_and_benchmarks_read_the_folder_that_is_named(tmp_path, monkeypatch, public):
    card = tmp_path / "datacards/cms-hww-2011-shape/comb_hww.txt"
    card.parent.mkdir(parents=True)
    card.touch()
    monkeypatch.setenv(public_data.SETTING, str(tmp_path))
    assert public("datacards/cms-hww-2011-shape") == card.parent
    assert published.card("cms-hww-2011-shape")["path"] == card


def test_what_needs_an_absent_input_is_skipped(tmp_path, monkeypatch, public):
    monkeypatch.setenv(public_data.SETTING, str(tmp_path))
    with pytest.raises(pytest.skip.Exception, match="pyhf/atlas-1lbb is absent"):
        public("pyhf/atlas-1lbb")
    with pytest.raises(Unavailable, match=r"docs/public-data\.md"):
        published.workspace("atlas-1lbb")


def test_a_relative_path_does_not_depend_on_the_working_directory(tmp_path, monkeypatch, project):
    monkeypatch.setenv(public_data.SETTING, "data")
    monkeypatch.chdir(tmp_path)
    assert public_data.find("ntuples") == project / "data" / "ntuples"


def test_a_misspelt_folder_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setenv(public_data.SETTING, str(tmp_path / "misspelt"))
    with pytest.raises(NotADirectoryError, match=public_data.SETTING):
        public_data.find("pyhf")
