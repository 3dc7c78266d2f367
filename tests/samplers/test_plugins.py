"""Samplers from outside: found by name, passed as objects, and at fault."""

import json
import os
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior.samplers import HMC, Batch, available

PRIOR = hrp.Gamma(25, 25)
MODEL = hrp.counting(observed=4, signal=PRIOR, background=PRIOR)
LIMIT = 8.169399


def agrees(posterior):
    error = posterior.ppf_error(0.95)
    return posterior.diagnostics.converged and abs(posterior.upper_limit() - LIMIT) < 3 * error


def test_the_example_plug_in_installs_and_is_found_by_name(project, tmp_path):
    source = shutil.copytree(project / "examples" / "sampler_plugin", tmp_path / "source")
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    install = ["pip", "install", "--quiet", *offline, "--target", tmp_path / "site", source]
    subprocess.run([sys.executable, "-m", *install], check=True)
    count = "count --observed 4 --signal 1 0.2 --background 1 0.2 --sampler metropolis --json"
    done = subprocess.run(
        [sys.executable, "-m", "heprefprior", *count.split(), "--method", "method1"],
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        check=True,
    )
    result = json.loads(done.stdout)["results"]["method1"]
    assert result["diagnostics"]["sampler"] == "metropolis"
    assert result["converged"]
    assert abs(result["upper_limit"] - LIMIT) < 3 * result["upper_limit_error"]


@pytest.fixture
def register(tmp_path, monkeypatch):
    """Installs a distribution with the given entry points."""

    def install(*lines):
        folder = tmp_path / "extra-1.0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text("\n".join(["[heprefprior.samplers]", *lines]))
        monkeypatch.syspath_prepend(tmp_path)

    return install


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(hrp.SamplerError, match=r"unknown sampler 'nuts'.*'emcee', 'hmc'"):
        hrp.posterior(MODEL, sampler="nuts")


def test_a_plug_in_that_fails_to_load_is_named_and_breaks_nothing_else(register):
    register("broken = no_such_module:Sampler", "useless = fractions:Fraction")
    assert {"broken", "hmc"} <= set(available())
    with pytest.raises(hrp.SamplerError, match=r"'broken'.*failed to load.*no_such_module"):
        hrp.posterior(MODEL, sampler="broken")
    with pytest.raises(hrp.SamplerError, match=r"'useless'.*no method sample"):
        hrp.posterior(MODEL, sampler="useless")
    assert agrees(hrp.posterior(MODEL, sampler="hmc"))


def test_a_name_that_two_packages_claim_is_refused(register):
    register("emcee = fractions:Fraction")
    with pytest.raises(hrp.SamplerError, match="claimed by"):
        hrp.posterior(MODEL, sampler="emcee")


def test_a_missing_emcee_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(hrp.HepRefPriorError, match=r"heprefprior\[emcee\]"):
        hrp.posterior(MODEL, sampler="emcee")


def test_a_built_in_sampler_can_be_passed_with_settings():
    posterior = hrp.posterior(MODEL, sampler=HMC(chains=16))
    assert posterior.diagnostics.chains == 16
    assert agrees(posterior)


class Importance:
    """Independent, weighted draws, in batches of an awkward size."""

    def __init__(self, batches=10**6):
        self.batches = batches

    def sample(self, target, rng):
        proposal = stats.multivariate_t(target.start, 1.5 * target.covariance, df=4, seed=rng)
        for _ in range(self.batches):
            points = proposal.rvs(777)
            yield Batch(points, target.log_density(points) - proposal.logpdf(points) + 1000)


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_weighted_draws_give_the_posterior(method):
    posterior = hrp.posterior(MODEL, method, sampler=Importance())
    assert posterior.diagnostics.sampler == "Importance"
    assert posterior.diagnostics.converged
    exact = hrp.posterior(MODEL, method).upper_limit()
    assert abs(posterior.upper_limit() - exact) < 3 * posterior.ppf_error(0.95)


def test_a_sampler_that_ends_early_is_reported():
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED.*'Importance' stopped"):
        hrp.posterior(MODEL, sampler=Importance(batches=3), precision=0.001)


@pytest.fixture
def two_modes(tmp_path):
    """A systematic that moves two backgrounds in opposite ways."""
    path = tmp_path / "card.txt"
    path.write_text(
        "imax *\njmax *\nkmax *\nbin a c\nobservation 150 11200\nbin a a a c c\n"
        "process sig b1 b2 b1 b2\nprocess 0 1 2 1 2\nrate 10 80 20 5000 5000\n"
        "x lnN - 0.9/1.3 1.3/0.9 0.9/1.3 1.3/0.9\n"
    )
    return hrp.load(path)


def test_a_plug_in_that_takes_the_initial_points_weighs_separate_modes(project, two_modes):
    plug_in = runpy.run_path(project / "examples" / "sampler_plugin" / "heprefprior_metropolis.py")
    posterior = hrp.posterior(two_modes, sampler=plug_in["Metropolis"](), precision=0.01)
    assert posterior.diagnostics.converged
    for level, expected in ((0.5, 3.91), (0.95, 6.8609)):
        assert abs(posterior.ppf(level) - expected) < 3 * posterior.ppf_error(level)


def test_a_plug_in_that_stays_around_one_mode_is_caught(two_modes):
    class Local(Importance):
        def sample(self, target, rng):
            for batch in super().sample(target, rng):
                same_side = batch.points[:, 1] * target.start[1] > 0
                yield Batch(batch.points, np.where(same_side, batch.log_weights, -np.inf))

    with pytest.warns(hrp.HepRefPriorWarning, match="miss a part of the posterior"):
        hrp.posterior(two_modes, sampler=Local(), precision=0.05, max_draws=30_000)


class Faulty:
    def __init__(self, make):
        self.make = make

    def sample(self, target, rng):
        for turn in range(100):
            yield self.make(target.initial_points(512, rng), turn)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda points, _: Batch(points * np.nan), "NaN or infinite points"),
        (lambda points, _: Batch(points[:, :2]), r"shape \(512, 2\)"),
        (lambda points, _: Batch(points, np.zeros(3)), r"log_weights of shape \(3,\)"),
        (lambda points, _: Batch(points, points[:, 0] * np.nan), "NaN or infinite weights"),
        (lambda points, _: Batch(points, np.full(512, -np.inf)), "only weights of zero"),
        (lambda points, _: points, "not a heprefprior.samplers.Batch"),
        (lambda points, _: Batch("draws"), "not made of numbers"),
        (lambda points, turn: Batch(points[None, turn:]), "from 512 chains to 511"),
        (lambda points, turn: 1 / 0, "failed: ZeroDivisionError"),
    ],
)
def test_a_faulty_sampler_is_named_with_its_fault(make, message):
    with pytest.raises(hrp.SamplerError, match=f"sampler 'Faulty'.*{message}"):
        hrp.posterior(MODEL, sampler=Faulty(make))
