import json

import pyhf
import pytest

import heprefprior as hrp
from tests.readers.histfactory.workspaces import assert_same_yields, saved


@pytest.fixture
def files(project):
    return project / "examples/workspace.json", project / "examples/workspace_patchset.json"


def read(path):
    return json.loads(path.read_text())


def test_a_patch_of_a_patch_set_gives_what_pyhf_gives(files):
    model = hrp.load(files[0], patch=files[1], patch_name="stop_600")
    patched = pyhf.PatchSet(read(files[1])).apply(pyhf.Workspace(read(files[0])), "stop_600")
    assert_same_yields(model, dict(patched))
    assert model.warnings == ()
    assert [source.name for source in model.inputs] == list(map(str, files))


def test_patches_apply_in_order_and_may_set_parameters_as_for_pyhf_cls(files, tmp_path):
    operations = [
        {"op": "replace", "path": "/channels/0/samples/2/data", "value": [1, 2, 3]},
        {"op": "add", "path": "/parameters/-", "value": {"name": "jes", "fixed": True}},
    ]
    patches = [files[1], saved(tmp_path, operations)]
    model = hrp.load(files[0], patch=patches, patch_name="stop_600")
    assert model.expected(1) - model.expected(0) == pytest.approx([1, 2, 3, 0])
    assert [nuisance.name for nuisance in model.nuisances if nuisance.fixed] == ["jes"]
    with pytest.raises(hrp.InputError, match=r"operation 1 \(replace .* does not fit"):
        hrp.load(files[0], patch=patches[::-1], patch_name="stop_600")


def test_a_wrong_digest_is_a_warning(files, tmp_path):
    other = read(files[0])
    other["observations"][1]["data"] = [300]
    with pytest.warns(hrp.HepRefPriorWarning, match="digest is not that of this workspace"):
        hrp.load(saved(tmp_path, other), patch=files[1], patch_name="stop_600")


def test_the_choice_of_a_patch_is_explained(files):
    workspace, patch_set = files
    for path, options, message in [
        (workspace, {}, "no signal.*--patch"),
        (workspace, {"patch": patch_set}, "holds 3 patches.*'stop_400'"),
        (workspace, {"patch": patch_set, "patch_name": "stop600"}, "Did you mean 'stop_600'"),
        (workspace, {"patch_name": "stop_600"}, "chooses from a patch set"),
        (workspace, {"patch": workspace}, "a workspace, not a patch"),
        (patch_set, {}, "is a patch set. Give the background-only workspace"),
    ]:
        with pytest.raises(hrp.InputError, match=message):
            hrp.load(path, **options)


def test_a_patch_that_doubles_the_workspace_again_and_again_is_refused(files, tmp_path):
    operations = [{"op": "copy", "from": "/channels", "path": "/channels/-"}] * 60
    with pytest.raises(hrp.InputError, match="copies more than"):
        hrp.load(files[0], patch=saved(tmp_path, operations))
