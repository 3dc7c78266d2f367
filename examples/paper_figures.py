"""Redraws figures 2 to 6 of Demortier, Jain and Prosper, Phys. Rev. D 82, 034002 (2010).

    python examples/paper_figures.py FOLDER

The last figure is made from this project's simulated single top sample, not from the D0 data of
the paper.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import heprefprior as hrp

METHODS = {"method1": "Method 1", "method2": "Method 2", "flat": "Flat prior"}
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7")
DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))
MARKERS = "osD"

DEVIATIONS = np.linspace(-3, 3, 25)
BACKGROUNDS = np.append(np.linspace(0, 2, 9)[:-1], np.geomspace(2, 30, 16))


def single_count(observed=None, background=1.0, uncertainty=0.2):
    """The paper's model, with one relative uncertainty for efficiency and background."""

    def prior(mean):
        return hrp.Gamma.from_estimate(mean, uncertainty * mean) if mean else 0.0

    return hrp.counting(observed=observed, signal=prior(1.0), background=prior(background))


def panels():
    return plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")


def priors_and_posteriors():
    figure, (left, right) = panels()
    priors = [hrp.prior(single_count(), method) for method in ("method1", "method2")]
    hrp.plot.prior(priors, ax=left, x_range=(0, 10))
    x = np.linspace(0, 10, 400)
    for count, place in ((0, 0.15), (1, 1.3), (4, 4.0)):
        for index, (method, name) in enumerate(METHODS.items()):
            density = hrp.posterior(single_count(count), method).pdf(x)
            label = None if count else name
            right.plot(x, density, color=COLOURS[index], linestyle=DASHES[index], label=label)
        point = (place, hrp.posterior(single_count(count)).pdf(place))
        arrow = {"arrowstyle": "->", "color": "grey"}
        right.annotate(
            f"n = {count}", point, (30, 25), textcoords="offset points", arrowprops=arrow
        )
    right.set(xlabel="σ", ylabel="Posterior density", xlim=(0, 10), ylim=(0, None))
    right.legend(frameon=False)
    return figure


def replicated_posteriors(method, numbers=(1, 10, 100), seed=0):
    """{replications: (total count, posterior)} for the first few of one series, at σ = 1."""
    rng = np.random.default_rng(seed)
    if method == "method1":
        # Conditional on ε = μ = 1, replications are one count with a multiple of the mean.
        counts = rng.poisson(2.0, max(numbers))
        models = [hrp.counting(observed=counts[:n].sum(), signal=n, background=n) for n in numbers]
    else:
        # Each replication has its own ε and μ. As bins of one model, their marginal likelihoods
        # are multiplied, and the prior is that of one of them times a constant.
        counts = rng.poisson(rng.gamma(25, 1 / 25, (2, max(numbers))).sum(axis=0))
        models = [single_count(counts[:n]) for n in numbers]
    return {
        n: (int(model.observed.sum()), hrp.posterior(model, method))
        for n, model in zip(numbers, models, strict=True)
    }


def recentred_quantiles(posterior):
    """At the probabilities of DEVIATIONS, which they equal for a normal posterior."""
    return (posterior.ppf(stats.norm.cdf(DEVIATIONS)) - posterior.mean()) / posterior.std()


def quantile_plots():
    figure, axes = panels()
    titles = {"method1": "Method 1, conditional on ε = μ = 1", "method2": "Method 2, marginal"}
    for ax, (method, title) in zip(axes, titles.items(), strict=True):
        for index, (n, (total, posterior)) in enumerate(replicated_posteriors(method).items()):
            label = f"$N_R$ = {n}, $n_\\mathrm{{tot}}$ = {total}"
            style = {"color": COLOURS[index], "marker": MARKERS[index], "markersize": 4}
            ax.plot(DEVIATIONS, recentred_quantiles(posterior), label=label, **style)
        ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1, label="Normal")
        ax.set(
            xlabel="Standard normal quantile", ylabel="Recentred posterior quantile", title=title
        )
        ax.legend(frameon=False)
    return figure


def coverages(replications=(1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 200)):
    """At σ = 1. Method 1 is a direct sum, and Method 2 needs toys."""
    return [
        hrp.coverage(single_count(), method, true_value=1.0, replications=replications, toys=5000)
        for method in ("method1", "method2")
    ]


def coverage_plots():
    figure, (left, right) = panels()
    found = coverages()
    hrp.plot.coverage(found, ax=left, log_x=True)
    hrp.plot.coverage(found, ax=right, log_x=True, kind="central")
    return figure


def limits(count, uncertainty, backgrounds=BACKGROUNDS):
    """Method 1's 95% upper limits against the mean background."""
    models = (single_count(count, background, uncertainty) for background in backgrounds)
    return np.array([hrp.posterior(model).upper_limit() for model in models])


def limit_plots():
    figure, axes = panels()
    for ax, uncertainty in zip(axes, (0.2, 0.5), strict=True):
        for index, count in enumerate((0, 1, 2, 4, 6)):
            style = {"color": COLOURS[index], "linestyle": DASHES[index]}
            ax.plot(BACKGROUNDS, limits(count, uncertainty), label=f"n = {count}", **style)
        ax.set(xlabel="Mean background", ylabel="95% upper limit on σ", xlim=(0, 30), ylim=(0, 22))
        ax.set_title(f"Method 1, {uncertainty:.0%} uncertainties")
        ax.legend(frameon=False)
    return figure


def single_top():
    return hrp.load(Path(__file__).with_name("single_top.yaml"))


def single_top_plots():
    figure, (left, right) = panels()
    model = single_top()
    priors = [hrp.prior(model, method) for method in ("method1", "method2")]
    hrp.plot.prior(priors, ax=left, x_range=(0, 12), status="Simulated")
    posteriors = [hrp.posterior(model, method) for method in METHODS]
    hrp.plot.posterior(posteriors, ax=right, cl=None, status="Simulated")
    return figure


FIGURES = {
    "paper-2-priors-and-posteriors": priors_and_posteriors,
    "paper-3-quantiles": quantile_plots,
    "paper-4-coverage": coverage_plots,
    "paper-5-limits": limit_plots,
    "paper-6-single-top": single_top_plots,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("paper-figures"))
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name, draw in FIGURES.items():
        figure, path = draw(), arguments.folder / f"{name}.{arguments.format}"
        figure.savefig(path, dpi=100)
        plt.close(figure)
        print(path)


if __name__ == "__main__":
    main()
