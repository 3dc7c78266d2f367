"""Small datacards, and Combine's formulas written out."""

import numpy as np
import uproot
from hist import Hist

import heprefprior as hrp

COUNTING = """\
imax 1
jmax 2
kmax *
bin          sr
observation  7
bin      sr   sr   sr
process  sig  top  qcd
process  0    1    2
rate     2    4    1.5
"""

SHAPES = """\
shapes * * shapes.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC
bin          sr
observation  -1
bin      sr   sr   sr
process  sig  top  qcd
process  0    1    2
rate     -1   -1   -1
"""

TEMPLATES = {
    "data_obs": [41, 14, 3],
    "sig": [1.0, 2.0, 3.0],
    "top": [30.0, 8.0, 2.0],
    "qcd": [6.0, 3.0, 0.5],
    "top_jesUp": [31.0, 10.0, 3.5],
    "top_jesDown": [29.0, 7.5, 0.5],
    "top_isrUp": [29.0, 8.5, 2.5],
    "top_isrDown": [30.5, 7.7, 1.81],
}
VARIANCES = {"sig": [0.01, 0.02, 0.03], "top": [1.0, 4.0, 0.1], "qcd": [0.5, 3.0, 1.0]}


def write_shapes(folder, name="shapes.root", **changed):
    with uproot.recreate(folder / name) as file:
        for key, values in (TEMPLATES | changed).items():
            histogram = Hist.new.Reg(len(values), 0, 3).Weight()
            histogram[...] = np.column_stack([values, VARIANCES.get(key, np.abs(values))])
            file[f"sr/{key}"] = histogram


def loaded(folder, text, **options):
    (folder / "card.txt").write_text(text, encoding="utf-8")
    return hrp.load(folder / "card.txt", **options)


def nuisance(model, name):
    return next(found for found in model.nuisances if found.name == name)


def step(x):
    return np.sign(x) if abs(x) >= 1 else (15 * x - 10 * x**3 + 3 * x**5) / 8


def log_normal(down, up, t):
    down, up = np.log(down), np.log(up)
    return np.exp(t * ((up - down) + (up + down) * step(2 * t)) / 2)


def morphed(terms, *, logarithmic=False):
    """The top template, for terms of (systematic, strength, value of its parameter)."""
    nominal = np.array(TEMPLATES["top"])
    form = np.log if logarithmic else np.array
    base = form(nominal / nominal.sum())
    shape, rate = base.copy(), nominal.sum()
    smooth = min(1, *(strength for _, strength, _ in terms))
    for name, strength, t in terms:
        sides = [np.array(TEMPLATES[f"top_{name}{side}"]) for side in ("Down", "Up")]
        down, up = (form(side / side.sum()) - base for side in sides)
        x = strength * t
        shape += x / 2 * ((up - down) + (up + down) * step(x / smooth))
        ratios = np.array([side.sum() for side in sides]) / nominal.sum()
        if abs(ratios - 1).max() >= 1e-3:
            rate *= log_normal(*ratios**strength, t)
    shape = np.exp(shape) if logarithmic else np.maximum(shape, 1e-9)
    return rate * shape / shape.sum()
