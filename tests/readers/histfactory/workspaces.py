"""A workspace with all seven modifiers, and the comparison of a model with pyhf's."""

import json

import numpy as np
import pyhf

import heprefprior as hrp


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def sample(name, data, *modifiers):
    return {"name": name, "data": data, "modifiers": list(modifiers)}


def all_modifiers():
    signal = sample(
        "signal",
        [3.0, 5.0, 0.0],
        modifier("mu", "normfactor"),
        modifier("lumi", "lumi"),
        modifier("jes", "normsys", {"lo": 0.9, "hi": 1.2}),
        modifier("stat", "staterror", [0.3, 0.4, 0.0]),
    )
    top = sample(
        "top",
        [20.0, 9.0, 0.0],
        modifier("k", "normfactor"),
        modifier("jes", "histosys", {"lo_data": [18.0, 9.5, 0.0], "hi_data": [23.0, 9.2, 0.1]}),
        modifier("wild", "normsys", {"lo": 0.4, "hi": 2.5}),
        modifier("stat", "staterror", [1.5, 1.0, 0.0]),
    )
    fakes = sample("fakes", [4.0, 0.0, 2.0], modifier("fake", "shapesys", [1.0, 0.5, 0.0]))
    free = sample("free", [7.0, 8.0], modifier("bins", "shapefactor"), modifier("k", "normfactor"))
    lumi = {"inits": [2.0], "auxdata": [2.0], "sigmas": [0.1], "bounds": [[1.5, 2.5]]}
    parameters = [{"name": "lumi", **lumi}, {"name": "k", "inits": [1.2], "bounds": [[0.1, 4]]}]
    return {
        "channels": [
            {"name": "z", "samples": [signal, top, fakes]},
            {"name": "a", "samples": [free]},
        ],
        "observations": [{"name": "a", "data": [9, 7]}, {"name": "z", "data": [31, 12, 1]}],
        "measurements": [{"name": "main", "config": {"poi": "mu", "parameters": parameters}}],
        "version": "1.0.0",
    }


def saved(folder, document, name="workspace.json"):
    (folder / name).write_text(json.dumps(document, indent=2))
    return folder / name


def loaded(folder, document, **options):
    return hrp.load(saved(folder, document), **options)


def random_points(theirs, ours, count):
    """Points inside the bounds: as pyhf's array, the signal strength, and our nuisances by name."""
    config, rng = theirs.config, np.random.default_rng(4)
    known = {nuisance.name for nuisance in ours.nuisances}
    names = []
    for name in config.par_order:
        size = config.param_set(name).n_parameters
        per_bin = f"{name}[0]" in known
        names += [f"{name}[{index}]" for index in range(size)] if per_bin else [name]
    assert set(names) == known | {config.poi_name}
    start, (low, high) = np.array(config.suggested_init()), np.array(config.suggested_bounds()).T
    for _ in range(count):
        step = np.where(low < 0, 1.0, 0.1) * rng.normal(size=start.size)
        point = np.where(config.suggested_fixed(), start, np.clip(start + step, low, high))
        values = dict(zip(names, point, strict=True))
        yield point, values.pop(config.poi_name), values


def assert_same_yields(ours, workspace, points=3, measurement=None):
    workspace = pyhf.Workspace(workspace, validate=False)
    theirs = workspace.model(measurement_name=measurement, validate=False)
    np.testing.assert_allclose(ours.observed, workspace.data(theirs, False), rtol=2e-7, atol=1e-7)
    for point, strength, values in random_points(theirs, ours, points):
        wanted = theirs.expected_actualdata(point)
        np.testing.assert_allclose(ours.expected(strength, values), wanted, rtol=1e-9, atol=0)
