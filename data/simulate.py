"""Make the simulated files of this folder: `python data/simulate.py [FOLDER]`.

Nothing here comes from an experiment or an event generator. The shapes are chosen to look like a
search for single top quarks, with about 500 events in a discriminant of 50 bins, and like one for
a Higgs boson that decays to four leptons. Two smaller files have two signals, and a coupling.
"""

import sys
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import uproot
import vector
from scipy.special import expit

SEED = 2010

# Expected events, simulated events, and the mean of the discriminant's logit.
PROCESSES = {
    "tchan": (60.0, 20_000, 1.1),  # at 3.46 pb
    "ttbar": (120.0, 12_000, -0.1),
    "wjets": (270.0, 6_000, -0.9),
    "qcd": (50.0, 500, -1.4),
}
# The same for 1 pb of a heavy charged boson, by its mass in GeV.
BOSONS = {
    f"hplus_{mass}": (8.0 + 22.0 * (1 - np.exp(-(mass - 200) / 200)), 5_000, 0.2 + mass / 400)
    for mass in range(200, 601, 50)
}
LOGIT_WIDTH = 1.3
JES_SHIFT, JES_RATE = 0.08, 0.04

LUMINOSITY = 2300.0  # 1/pb
# Cross section in pb, simulated events, mean transverse momentum of jets, width in pseudorapidity.
NTUPLES = {
    "tchan": (3.46, 3_000, 45.0, 2.3),
    "ttbar": (7.5, 4_000, 55.0, 1.1),
    "wjets": (60.0, 6_000, 22.0, 1.4),
}
SKIM_EFFICIENCY = {"tchan": 0.012, "ttbar": 0.012, "wjets": 0.005}
NEGATIVE_WEIGHTS = 0.08

# Expected and simulated events with four leptons, before any selection.
FOUR_LEPTONS = {"higgs": (15.0, 300), "zz": (45.0, 500)}
LEPTON_MASSES = {"Muon": 0.1057, "Electron": 0.0005}

# By region and process, as in PROCESSES. The s channel is at 1.12 pb, and the t channel at 2.34 pb.
TAGGED = {
    "one_tag": {
        "schan": (14.0, 4_000, 0.6),
        "tchan": (52.0, 8_000, 1.4),
        "ttbar": (70.0, 6_000, -0.3),
        "wjets": (260.0, 8_000, -1.0),
    },
    "two_tags": {
        "schan": (24.0, 6_000, 1.4),
        "tchan": (9.0, 2_000, 0.4),
        "ttbar": (55.0, 5_000, -0.5),
        "wjets": (45.0, 2_000, -1.0),
    },
}

# Expected and simulated events, and the mean of the transverse momentum above its cut, in GeV.
BOSON_PAIRS = {"sm": (120.0, 40_000, 85.0), "fakes": (25.0, 3_000, 55.0)}
MOMENTUM_EDGES = (100, 150, 200, 275, 350, 450, 600)


def discriminant(logits, weights=None, bins=50):
    storage = hist.storage.Double() if weights is None else hist.storage.Weight()
    axis = hist.axis.Regular(bins, 0, 1, name="discriminant", label="Discriminant")
    return hist.Hist(axis, storage=storage).fill(expit(logits), weight=weights)


def write_histograms(path, rng):
    with uproot.recreate(path) as file:
        observed = [rng.normal(m, LOGIT_WIDTH, rng.poisson(n)) for n, _, m in PROCESSES.values()]
        file["data"] = discriminant(np.concatenate(observed))
        for name, (expected, size, mean) in (PROCESSES | BOSONS).items():
            logits = rng.normal(mean, LOGIT_WIDTH, size)
            weights = rng.lognormal(0, 0.3, size)
            weights *= expected / weights.sum()
            file[name] = discriminant(logits, weights)
            if name != "qcd":
                for side, sign in (("up", 1), ("down", -1)):
                    varied = logits + sign * JES_SHIFT, weights * (1 + sign * JES_RATE)
                    file[f"{name}__jes__{side}"] = discriminant(*varied)
            if name == "wjets":
                file["wjets__generator"] = discriminant(logits, weights * np.exp((logits + 1) / 16))


def write_two_signals(path, rng):
    with uproot.recreate(path) as file:
        for region, processes in TAGGED.items():
            seen = [rng.normal(m, LOGIT_WIDTH, rng.poisson(n)) for n, _, m in processes.values()]
            file[f"{region}/data"] = discriminant(np.concatenate(seen), bins=10)
            for name, (expected, size, mean) in processes.items():
                logits, weights = (
                    rng.normal(mean, LOGIT_WIDTH, size),
                    np.full(size, expected / size),
                )
                file[f"{region}/{name}"] = discriminant(logits, weights, bins=10)
                for side, sign in (("up", 1), ("down", -1)):
                    varied = logits + sign * JES_SHIFT, weights * (1 + sign * JES_RATE)
                    file[f"{region}/{name}__jes__{side}"] = discriminant(*varied, bins=10)


def momentum(values, weights=None):
    storage = hist.storage.Double() if weights is None else hist.storage.Weight()
    axis = hist.axis.Variable(MOMENTUM_EDGES, name="pt", label="Transverse momentum [GeV]")
    last = MOMENTUM_EDGES[-1] - 1  # whose bin holds all above it
    return hist.Hist(axis, storage=storage).fill(np.minimum(values, last), weight=weights)


def write_coupling(path, rng):
    """A new amplitude a gives an event the weight 1 + 2c·a·cosine + c²a². The data have c = 0."""
    cut = MOMENTUM_EDGES[0]
    with uproot.recreate(path) as file:
        for name in ("sm", "linear", "quadratic", "fakes"):
            expected, size, mean = BOSON_PAIRS.get(name, BOSON_PAIRS["sm"])
            pt = cut + rng.exponential(mean, size)
            amplitude, cosine = np.minimum(pt / 450, 1) ** 2, -0.9 * np.tanh((pt - 160) / 200)
            terms = {"linear": 2 * amplitude * cosine, "quadratic": amplitude**2}
            weights = np.full(size, expected / size) * terms.get(name, 1.0)
            file[name] = momentum(pt, weights)
            if name != "fakes":
                for side, sign in (("up", 1), ("down", -1)):
                    file[f"{name}__scale__{side}"] = momentum(
                        pt, weights * (pt / cut) ** (sign / 16)
                    )
        seen = [cut + rng.exponential(m, rng.poisson(n)) for n, _, m in BOSON_PAIRS.values()]
        file["data"] = momentum(np.concatenate(seen))


def events(name, size, rng):
    _, _, momentum, spread = NTUPLES[name]
    jets = 1 + rng.binomial(4, 0.6 if name == "ttbar" else 0.3, size)
    pt = ak.unflatten(20 + rng.exponential(momentum, jets.sum()), jets)
    eta = ak.unflatten(rng.normal(0, spread, jets.sum()), jets)
    jet = ak.zip({"pt": ak.sort(pt, ascending=False), "eta": eta})
    columns = {"Jet": jet, "MET_pt": rng.gamma(3, momentum / 3 + 5, size)}
    return ak.values_astype(ak.Array(columns), np.float32)


def write_tree(file, name, columns):
    types = {key: ak.Array(column).type.content for key, column in columns.items()}
    file.mktree(name, types).extend(columns)


def write_ntuples(folder, rng):
    folder.mkdir(exist_ok=True)
    observed = []
    for name, (cross_section, size, *_) in NTUPLES.items():
        expected = cross_section * LUMINOSITY * SKIM_EFFICIENCY[name]
        observed.append(events(name, rng.poisson(expected), rng))
        simulated = events(name, size, rng)
        jet = simulated.Jet
        for side, factor in (("Up", 1.03), ("Down", 0.97)):
            jet = ak.with_field(jet, jet.pt * np.float32(factor), f"pt_jes{side}")
        signs = np.where(rng.random(size) < NEGATIVE_WEIGHTS, -1, 1).astype(np.float32)
        pileup = rng.normal(0.02, 0.05, size).astype(np.float32)
        columns = {"Jet": jet, "MET_pt": simulated.MET_pt, "genWeight": signs}
        columns |= {"pileupUp": 1 + pileup, "pileupDown": 1 - pileup}
        with uproot.recreate(folder / f"{name}.root") as file:
            write_tree(file, "Events", columns)
            before_skim = signs.sum(dtype=np.float64) / SKIM_EFFICIENCY[name]
            write_tree(file, "Runs", {"genEventSumw": np.array([before_skim])})
    data = ak.concatenate(observed)
    data = data[rng.permutation(len(data))]
    with uproot.recreate(folder / "data.root") as file:
        write_tree(file, "Events", {"Jet": data.Jet, "MET_pt": data.MET_pt})


def decay(parent, first_mass, second_mass, rng):
    """The two products of an isotropic decay."""
    mass, size = parent.mass, len(parent)
    energy = (mass**2 + first_mass**2 - second_mass**2) / (2 * mass)
    momentum = np.sqrt(energy**2 - first_mass**2)
    cosine, phi = rng.uniform(-1, 1, size), rng.uniform(-np.pi, np.pi, size)
    at_rest = {"pt": momentum * np.sqrt(1 - cosine**2), "phi": phi, "pz": momentum * cosine}
    first = vector.array({**at_rest, "energy": energy}).boost_p4(parent)
    return first, parent - first


def four_leptons(name, size, rng):
    """Two pairs of leptons and, in some events, a fifth lepton that is not isolated."""
    mass = rng.normal(125, 2, size) if name == "higgs" else rng.uniform(100, 170, size)
    motion = {"pt": rng.exponential(20, size), "eta": rng.normal(0, 1.2, size)}
    parent = vector.array({**motion, "phi": rng.uniform(-np.pi, np.pi, size), "mass": mass})
    bosons = decay(parent, 0.62 * mass, rng.uniform(0.12, 0.35, size) * mass, rng)
    leptons = [lepton for boson in bosons for lepton in decay(boson, 0.0, 0.0, rng)]
    fifth = {"pt": rng.exponential(12, size), "eta": rng.normal(0, 1.5, size), "phi": parent.phi}
    fields = {
        key: np.column_stack([*(getattr(lepton, key) for lepton in leptons), extra])
        for key, extra in fifth.items()
    }
    fields["iso"] = rng.exponential(0.08, (size, 5)) + np.array([0, 0, 0, 0, 0.4])
    is_muon = (rng.random((size, 3)) < 0.5)[:, [0, 0, 1, 1, 2]]
    exists = rng.random((size, 5)) < [1, 1, 1, 1, 0.3]
    columns = {}
    for flavour, chosen in (("Muon", is_muon & exists), ("Electron", ~is_muon & exists)):
        own = {key: values[chosen].astype(np.float32) for key, values in fields.items()}
        own["mass"] = np.full(chosen.sum(), LEPTON_MASSES[flavour], np.float32)
        own["charge"] = np.tile(np.int32([1, -1, 1, -1, 1]), (size, 1))[chosen]
        columns[flavour] = ak.unflatten(ak.zip(own), chosen.sum(axis=1))
    return ak.Array(columns)


def write_four_leptons(path, rng):
    with uproot.recreate(path) as file:
        observed = []
        for name, (expected, size) in FOUR_LEPTONS.items():
            observed.append(four_leptons(name, rng.poisson(expected), rng))
            events = four_leptons(name, size, rng)
            columns = {"Muon": events.Muon, "Electron": events.Electron}
            write_tree(file, name, {**columns, "weight": np.full(size, expected / size)})
        data = ak.concatenate(observed)
        write_tree(file, "data", {"Muon": data.Muon, "Electron": data.Electron})


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    histograms, ntuples, leptons, signals, coupling = np.random.default_rng(SEED).spawn(5)
    write_histograms(folder / "single_top.root", histograms)
    write_ntuples(folder / "ntuples", ntuples)
    write_four_leptons(folder / "four_leptons.root", leptons)
    write_two_signals(folder / "s_and_t_channel.root", signals)
    write_coupling(folder / "eft.root", coupling)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
