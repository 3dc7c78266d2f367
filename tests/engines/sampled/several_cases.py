"""Small models with several parameters or a coupling, and their posteriors on a plain grid."""

import json
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import interpolate, special

import heprefprior as hrp
from heprefprior._notes import Notes
from heprefprior.model.build import build_model
from heprefprior.model.modifiers import Norm, Nuisance
from tests.engines.sampled.sampled_cases import channel, sample

REFERENCE = json.loads(Path(__file__).with_name("several.json").read_text())
LEVELS = np.array([0.05, 0.16, 0.5, 0.84, 0.95])


def reference_model(case):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "card.txt")).write_text(case["card"])
        return hrp.load(path, scaling=case["scaling"], signed=case.get("signed"))


def method_and_first(key):
    """From a key such as "method1, r_s first"."""
    method, _, order = key.partition(", ")
    return method, order.removesuffix(" first") or None


def signal(scaling, yields, *modifiers):
    made = sample("signal", yields, *modifiers, name=scaling)
    return replace(made, scaling=tuple(scaling.split("*")))


def model(channels, *nuisances, signed="", **options):
    names = dict.fromkeys(name for c in channels for s in c.samples for name in s.scaling)
    first, *others = (hrp.Parameter(name, signed=name in signed) for name in names)
    return build_model(
        channels, nuisances, notes=Notes(), parameter=first, other_parameters=others, **options
    )


@dataclass
class Plain:
    """Yields by scaling, with "" for the background, each times its own κ to the power θ."""

    counts: list
    yields: dict
    kappas: list
    signed: str = ""

    @property
    def names(self):
        return list(dict.fromkeys(n for key in self.yields if key for n in key.split("*")))

    def model(self):
        norms = [Norm("k", 1 / kappa, kappa) for kappa in self.kappas]
        samples = [
            signal(key, values, norm) if key else sample("background", values, norm)
            for (key, values), norm in zip(self.yields.items(), norms, strict=True)
        ]
        return model([channel(self.counts, *samples)], Nuisance("k"), signed=self.signed)

    def means(self, values, theta):
        """(points, nodes, bins)."""
        by_name, total = dict(zip(self.names, values, strict=True)), 0.0
        for (key, yields), kappa in zip(self.yields.items(), self.kappas, strict=True):
            factor = np.prod([1 + 0 * values[0], *(by_name[n] for n in key.split("*") if n)], 0)
            total = total + factor[:, None, None] * np.outer(kappa**theta, yields)
        return total

    def quantiles(self, method, reach, points, nodes=25):
        """(parameters, levels), from cells that reach to these sizes."""
        edges = [
            far * (2 * x - 1 if name in self.signed else x * x)
            for name, far in zip(self.names, reach, strict=True)
            for x in [np.linspace(0, 1, points + 1)]
        ]
        centres = np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij")
        volume = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
        theta, weights = np.polynomial.hermite_e.hermegauss(nodes)
        parts = np.array_split(np.reshape(centres, (len(edges), -1)), 1 + volume.size // 500, 1)
        density = [self._density(method, part, theta, weights) for part in parts]
        mass = volume * np.concatenate(density).reshape(volume.shape)
        found = []
        for axis, own in enumerate(edges):
            cdf = np.append(0, np.moveaxis(mass, axis, 0).reshape(points, -1).sum(axis=1).cumsum())
            fine = np.linspace(own[0], own[-1], 100_000)
            smooth = interpolate.CubicSpline(own, cdf / cdf[-1])(fine)
            found.append(np.interp(LEVELS, np.maximum.accumulate(smooth), fine))
        return np.array(found)

    def _density(self, method, values, theta, weights):
        mean = self.means(values, theta)
        steps = np.eye(len(values))[..., None] / 2  # central differences are exact for quadratics
        slopes = np.array(
            [self.means(values + h, theta) - self.means(values - h, theta) for h in steps]
        )
        positive = np.maximum(mean, 1e-300)
        heights = _poisson(self.counts, positive).prod(axis=2) * (mean >= 0).all(axis=2)
        if method == "method1":
            with np.errstate(all="ignore"):
                information = np.einsum("apnb,cpnb->pnac", slopes, slopes * (mean > 0) / positive)
            heights *= np.sqrt(np.abs(np.linalg.det(information)))
        density = heights @ weights
        if method == "method2":
            used = density > 1e-10
            density[used] *= used.any() and jeffreys(
                positive[used], (slopes * (mean > 0))[:, used], weights
            )
        return density


def _poisson(counts, mean):
    return np.exp(counts * np.log(mean) - mean - special.gammaln(np.add(counts, 1)))


def jeffreys(mean, slopes, weights):
    """√det I of the marginalised model of two bins, by a sum over counts."""
    chances = _poisson(np.arange(int(1.3 * np.quantile(mean, 0.9)) + 25), mean[..., None])
    first, second = chances[:, :, 0] * weights[:, None], chances[:, :, 1]
    rises = [-np.diff(own, prepend=0) for own in (first, second)]
    total = first.mT @ second + 1e-300
    changes = np.array(
        [(rises[0] * s[..., :1]).mT @ second + first.mT @ (rises[1] * s[..., 1:]) for s in slopes]
    )
    return np.sqrt(np.abs(np.linalg.det(np.einsum("apij,cpij->pac", changes, changes / total))))


def generated(seed):
    """One of five kinds of model of two bins, with data drawn from it."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), 2))

    background, square = spread(0.01 if seed % 2 else 1.0, 12), spread(0.3, 3)
    linear = 2 * np.sqrt(background * square) * rng.uniform(-0.9, 0.9, 2)
    yields, signed = [
        ({"a": spread(0.3, 3), "b": spread(0.3, 3)}, ""),
        ({"a": linear, "a*a": square}, "a"),
        ({"a": linear, "a*a": square}, ""),
        ({"a": linear, "a*a": square, "b": spread(0.3, 3)}, "a"),
        ({"a*a": square, "b*b": spread(0.3, 3)}, "ab"),
    ][seed % 5]
    kappas = [*[np.exp(rng.normal(0, 0.1))] * len(yields), np.exp(rng.normal(0, 0.15))]
    if "b" in yields or "b*b" in yields:
        kappas[-2] = np.exp(rng.normal(0, 0.1))
    if "a*a" in yields and "a" in yields:  # so that the squared amplitude stays positive
        kappas[0] = np.sqrt(kappas[1] * kappas[-1])
    plain = Plain([], {**yields, "": background}, kappas, signed)
    truth = rng.exponential(1, (len(plain.names), 1)) * rng.integers(0, 2)
    return replace(plain, counts=rng.poisson(plain.means(truth, np.zeros(1))[0, 0].clip(0, 25)))
