import json

import pytest

import heprefprior as hrp


def test_a_name_stands_for_exactly_one_file(project):
    card = project / "examples/datacard_counting.txt"
    workspace = json.loads((project / "examples/workspace.json").read_text())
    for given in ({"SR": [card, card]}, {"SR": []}, {"SR": workspace}):
        with pytest.raises(hrp.InputError, match="must name the path of one datacard"):
            hrp.load(given)
