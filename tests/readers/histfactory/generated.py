"""Random HistFactory models, each written as XML and built by ROOT, and their comparison."""

import itertools
import re

import numpy as np
from scipy import stats

from heprefprior.model.priors import Gamma, Normal


class Generated:
    """Writes top.xml, hs3.json and workspace.root into a folder."""

    def __init__(self, root, seed, folder):
        self.root, self.rng, self.folder = root, np.random.default_rng(seed), folder
        self.factory = root.RooStats.HistFactory
        self.path, self.count, self.edges = str(folder / "h.root"), itertools.count(), {}
        rng, measurement = self.rng, self.factory.Measurement("m", "m")
        file = root.TFile(self.path, "RECREATE")
        names = [f"c{k}" for k in range(rng.integers(1, 4))]
        for name in names:
            measurement.AddChannel(self.channel(name))
        file.Close()
        lumi, error = rng.choice([1.0, 2.5]), rng.choice([0.03125, 0.125])
        measurement.SetPOI("mu")
        measurement.SetLumi(lumi)
        measurement.SetLumiRelErr(error)
        text = "".join(f"<Input>{name}.xml</Input>" for name in names)
        text += f'<Measurement Name="m" Lumi="{lumi}" LumiRelErr="{error}"><POI>mu</POI>'
        for name in ("Lumi", "alpha_a", "k", "gamma_stat_c0_bin_1", "gamma_stat_c0_bin_1_0"):
            if rng.random() < 0.25:
                measurement.AddConstantParam(name)
                text += f'<ParamSetting Const="True">{name}</ParamSetting>'
        for name, value in (("alpha_a", 0.5), ("k", 1.25)):
            if rng.random() < 0.3:
                measurement.SetParamValue(name, value)
                text += f'<ParamSetting Val="{value}">{name}</ParamSetting>'
        self.term = rng.choice(["", "", "", "", "", "Gamma", "LogNormal", "Uniform"])
        if self.term:
            method = {"LogNormal": "LogNorm"}.get(self.term, self.term)
            getattr(measurement, f"Get{method}Syst")()["b"] = 0.5
            text += f'<ConstraintTerm Type="{self.term}" RelativeUncertainty=".5">b'
            text += "</ConstraintTerm>"
        (folder / "top.xml").write_text(f"<Combination>{text}</Measurement></Combination>")
        measurement.CollectHistograms()
        self.workspace = self.factory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement)
        self.workspace.writeToFile(str(folder / "workspace.root"))
        self.exportable = not self.workspace.function("alphaOfBeta_b")
        """ROOT cannot export a Gamma or LogNormal term."""
        if self.exportable:
            root.RooJSONFactoryWSTool(self.workspace).exportJSON(str(folder / "hs3.json"))

    def histogram(self, edges, values, errors=None):
        name = f"h{next(self.count)}"
        axes = [item for axis in edges for item in (len(axis) - 1, axis)]
        histogram = getattr(self.root, f"TH{len(edges)}D")(name, "", *axes)
        for index in np.ndindex(values.shape):
            cell = histogram.GetBin(*(k + 1 for k in index))
            histogram.SetBinContent(cell, values[index])
            if errors is not None:
                histogram.SetBinError(cell, errors[index])
        histogram.Write()
        return name

    def channel(self, name):
        rng, channel = self.rng, self.factory.Channel(name)
        shape = [(2,), (3,), (3,), (4,), (4,), (2, 3), (2, 3, 2)][rng.integers(7)]
        edges = self.edges[name] = [np.cumsum(rng.integers(1, 3, n + 1)) * 1.0 for n in shape]
        data = self.histogram(edges, rng.poisson(40, shape) * 1.0)
        channel.SetData(data, self.path)
        text = f'<Channel Name="{name}" InputFile="h.root"><Data HistoName="{data}"/>'
        if rng.random() < 0.7:
            threshold, kind = rng.choice([0, 0.05, 0.15]), rng.choice(["Gaussian", "Poisson"])
            channel.SetStatErrorConfig(threshold, str(kind))
            text += f'<StatErrorConfig RelErrorThreshold="{threshold}" ConstraintType="{kind}"/>'
        for number in range(rng.integers(2, 5)):
            sample, element = self.sample(name, number, edges, shape)
            channel.AddSample(sample)
            text += element
        (self.folder / f"{name}.xml").write_text(text + "</Channel>")
        return channel

    def sample(self, channel, number, edges, shape):
        rng, name, steady = self.rng, f"s{number}", number == 1
        nominal = rng.uniform(1, 30, shape) * (steady | (rng.random(shape) > 0.15))
        errors = nominal * rng.uniform(0, 0.3, shape) if rng.random() < 0.8 else None
        key, by_theory = self.histogram(edges, nominal, errors), bool(rng.random() < 0.7)
        sample = self.factory.Sample(name, key, self.path)
        sample.SetNormalizeByTheory(by_theory)
        text = f'<Sample Name="{name}" HistoName="{key}" NormalizeByTheory="{by_theory}">'
        for factor in ["mu"] if number == 0 else ["k"] * (rng.random() < 0.3):
            sample.AddNormFactor(factor, 1, 0, 8)
            text += f'<NormFactor Name="{factor}" Val="1" Low="0" High="8"/>'
        for source in "abc":
            if rng.random() < 0.4:
                low, high = rng.uniform(0.7, 1.3, 2)
                sample.AddOverallSys(source, low, high)
                text += f'<OverallSys Name="{source}" Low="{low}" High="{high}"/>'
            if rng.random() < 0.3 and not steady:
                low, high = (
                    self.histogram(edges, nominal * rng.uniform(0.2, 1.8, shape)) for _ in "lh"
                )
                sample.AddHistoSys(source, low, self.path, "", high, self.path, "")
                text += f'<HistoSys Name="{source}" HistoNameLow="{low}" HistoNameHigh="{high}"/>'
        relative = rng.uniform(0.05, 0.4, shape) * (rng.random(shape) > 0.15)
        key, draw = self.histogram(edges, relative), rng.random()
        if draw < 0.4:
            sample.ActivateStatError()
            text += '<StatError Activate="True"/>'
        elif draw < 0.55:
            sample.ActivateStatError(key, self.path)
            text += f'<StatError Activate="True" HistoName="{key}"/>'
        if (draw := rng.random()) < 0.25:
            kind, source = rng.choice(["Gaussian", "Poisson"]), f"g_{channel}_{name}"
            sample.AddShapeSys(source, int(kind == "Poisson"), key, self.path)
            text += f'<ShapeSys Name="{source}" HistoName="{key}" ConstraintType="{kind}"/>'
        elif draw < 0.35 and number:
            sample.AddShapeFactor(f"f_{channel}")
            text += f'<ShapeFactor Name="f_{channel}"/>'
        return sample, text + "</Sample>"

    def root_name(self, name):
        """What ROOT calls a parameter of the XML model."""
        if found := re.fullmatch(r"(.*?(c\d).*)\[(\d+)\]", name):
            shape = [len(axis) - 1 for axis in self.edges[found[2]]]
            index = "_".join(map(str, np.unravel_index(int(found[3]), shape)))
            return f"gamma_{found[1].replace('staterror', 'stat')}_bin_{index}"
        return "Lumi" if name == "lumi" else f"alpha_{name}" if name in "abc" else name

    def root_yields(self):
        yields = []
        for name, edges in self.edges.items():
            for cell in itertools.product(*map(itertools.pairwise, edges)):
                for axis, ends in zip("xyz", cell, strict=False):
                    self.workspace.var(f"obs_{axis}_{name}").setVal(np.mean(ends))
                yields.append(self.workspace.pdf(f"{name}_model").getVal() * np.diff(cell).prod())
        return yields

    def assert_same(self, model):
        """The same floating parameters, bounds, yields and differences of the likelihood."""
        workspace, rng = self.workspace, np.random.default_rng(0)
        pdf, data = workspace.pdf("simPdf"), workspace.data("obsData")
        nll = pdf.createNLL(data)  # each constraint as a density in its parameter, as a prior is
        floating = {self.root_name(n.name): n for n in model.nuisances if not n.fixed}
        theirs = {v.GetName() for v in pdf.getParameters(data) if not v.isConstant()}
        assert theirs == {"mu", *floating}
        for name, nuisance in floating.items():
            variable = workspace.var(name)
            np.testing.assert_allclose(
                nuisance.bounds, (variable.getMin(), variable.getMax()), 1e-6
            )
        gaps, initial = [], pdf.getParameters(data).snapshot()
        for _ in range(4):
            point = {}
            for name, n in floating.items():
                step = 2.5 if name.startswith("alpha") else min(0.4, (n.bounds[1] - n.centre) / 2)
                point[n.name] = n.centre + step * rng.uniform(-1, 1)
                workspace.var(name).setVal(point[n.name])
            workspace.var("mu").setVal(mu := rng.uniform(0, 3))
            np.testing.assert_allclose(model.expected(mu, point), self.root_yields(), rtol=1e-9)
            gaps.append(nll.getVal() + log_density(model, mu, point))
        pdf.getParameters(data).assign(initial)
        # ROOT's export keeps seven digits of an error, and so of each constraint's logarithm.
        exact = model.inputs[0].name.endswith(".xml")
        np.testing.assert_allclose(
            gaps, gaps[0], rtol=0, atol=1e-8 if exact else 1e-6 * len(theirs)
        )


def log_density(model, mu, point):
    """The logarithm of the likelihood times the constraints."""
    total = stats.poisson.logpmf(model.observed, model.expected(mu, point)).sum()
    for nuisance in model.nuisances:
        prior, value = nuisance.prior, point.get(nuisance.name, nuisance.centre)
        if isinstance(prior, Normal):
            total += stats.norm.logpdf(value, prior.loc, prior.scale)
        elif isinstance(prior, Gamma):
            total += stats.gamma.logpdf(value, prior.shape, scale=1 / prior.rate)
    return total
