"""Small histograms, ROOT files and analysis files for tests."""

import json
import random
import textwrap
import warnings

import awkward as ak
import hist
import numpy as np
import uproot
import yaml

import heprefprior as hrp


def weighted(values, variances=None, *, edges=None, flow=(0, 0)):
    """With Sumw2; by default, as if every weight were 0.1."""
    values = np.asarray(values, dtype=float)
    histogram = hist.Hist(_axis(values, edges), storage=hist.storage.Weight())
    view = histogram.view(flow=True)
    view.value = [flow[0], *values, flow[1]]
    view.variance = 0.1 * np.abs(view.value)
    if variances is not None:
        view.variance[1:-1] = variances
    return histogram


def plain(values, *, edges=None, flow=(0, 0)):
    """Without Sumw2."""
    histogram = hist.Hist(_axis(values, edges))
    histogram.view(flow=True)[:] = [flow[0], *values, flow[1]]
    return histogram


def _axis(values, edges):
    return hist.axis.Variable(np.arange(len(values) + 1.0) if edges is None else edges)


def root_file(path, **objects):
    with uproot.recreate(path) as file:
        for key, value in objects.items():
            file[key] = value
    return path


def tree_file(path, *, rntuple=False, basket=None, **trees):
    """Each tree is a mapping of columns, written in baskets or clusters of the given size."""
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            events = ak.Array(columns)
            types = {field: events[field].type.content for field in events.fields}
            step = basket or len(events) or 1
            parts = [
                {field: ak.to_packed(events[field][start : start + step]) for field in types}
                for start in range(0, len(events), step)
            ]
            tree = file.mkrntuple(name, parts.pop(0)) if rntuple else file.mktree(name, types)
            for part in parts:
                tree.extend(part)
    return path


def quietly(reader, *arguments, **options):
    """The model, whose warnings the test looks at in `model.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hrp.HepRefPriorWarning)
        return reader(*arguments, **options)


def load_text(text, **options):
    """The model of an analysis file in the working directory."""
    with open("analysis.yaml", "w", encoding="utf-8") as stream:  # noqa: PTH123
        stream.write(textwrap.dedent(text).lstrip("\n"))
    return quietly(hrp.load, "analysis.yaml", **options)


def models_among_mutations(text, keys, values, tries):
    """How many copies of an analysis file load after random edits under these keys.

    Any error but an InputError fails the test.
    """
    rng, models = random.Random(10), 0

    def places(node, within=False):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            if within or key in keys:
                yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key], within or key in keys)

    original = json.dumps(yaml.safe_load(text))
    for _ in range(tries):
        document = json.loads(original)
        for node, key in rng.sample(list(places(document)), rng.choice([1, 1, 1, 2])):
            if isinstance(node, dict) and rng.random() < 0.4:
                node[rng.choice(keys)] = node.pop(key) if rng.random() < 0.3 else rng.choice(values)
            else:
                node[key] = rng.choice(values)
        try:
            models += load_text(json.dumps(document)).size > 0
        except hrp.InputError as error:
            # Reading a tree turns any exception into this one, and would hide a fault of ours.
            if "damaged" in str(error):
                raise
    return models


def sample(model, name, channel=0):
    return next(each for each in model.channels[channel].samples if each.name == name)


def kinds(model):
    """What each warning is about, without its places."""
    return {message.partition(": ")[0] for message in model.warnings}


def warning(model, start):
    (message,) = (message for message in model.warnings if message.startswith(start))
    return message


def assert_same(first, second, rtol=1e-12):
    """The same data, sums and priors, and the same yields away from the nominal point."""
    assert [c.name for c in first.channels] == [c.name for c in second.channels]
    assert (first.parameter, first.match, first.blind) == (
        second.parameter,
        second.match,
        second.blind,
    )
    assert [(n.name, n.bounds, n.groups) for n in first.nuisances] == [
        (n.name, n.bounds, n.groups) for n in second.nuisances
    ]
    if not first.blind:
        np.testing.assert_array_equal(first.observed, second.observed)
    for one, other in zip(first.channels, second.channels, strict=True):
        for a, b in zip(one.samples, other.samples, strict=True):
            assert (a.name, a.role) == (b.name, b.role)
            np.testing.assert_allclose([a.yields, a.variances], [b.yields, b.variances], rtol=rtol)
    rng = np.random.default_rng(0)
    for _ in range(3):
        point = {n.name: max(rng.uniform(-2, 2), n.bounds[0] + 0.3) for n in first.nuisances}
        np.testing.assert_allclose(
            first.expected(1.5, point), second.expected(1.5, point), rtol=max(rtol, 1e-10)
        )
