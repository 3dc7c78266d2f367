"""The tables of a post-fit result."""

import math
from collections.abc import Iterator

import numpy as np

from heprefprior.results.histogram import axis_label
from heprefprior.results.postfit import Estimate, FitChannel, PostFit
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.sampling import PULL_HEADER, PULL_NOTE, pull_cells
from heprefprior.results.tables import Row, Table, measured, rounded, with_error

ALL_CHANNELS = "All channels"
P_VALUE_NOTE = (
    "The p-value is the chance that new data fit worse. It uses the data twice, so it is "
    "conservative: a small value means a poor fit, but a moderate one does not prove a good fit."
)
BREAKDOWN_NOTE = "The sources are correlated after the fit, so the shares need not add up."

_SIGNED_NOTE = (
    "These numbers describe the mean of {}, and not the size of its departure from zero. With two "
    "modes they mostly say what favours one over the other."
)
_SEVERAL_NOTE = "The data statistics include what the other parameters of interest add."

_YIELD_HEADER = ("Pre-fit", "Post-fit", "MC error")
_YIELD_NOTE = (
    "Here ± is the standard deviation, and the MC error is the Monte Carlo error of the post-fit "
    "mean. Before the fit, the signal is at its reference value."
)
_YIELD_ROWS, _CHANNEL_ROWS, _IMPACT_ROWS, _PAIR_ROWS = 60, 25, 15, 10
_STRONG = 0.1
_CHANNELS_ACROSS = 4


def postfit_tables(fit: PostFit, *, whole: bool) -> tuple[Table, ...]:
    """Unless `whole`, long tables are cut, and those for papers and by bin are left out."""
    limited = (
        (_yields(fit), _YIELD_ROWS),
        (_p_values(fit), _CHANNEL_ROWS),
        (_impacts(fit), _IMPACT_ROWS),
        (_breakdown(fit), _CHANNEL_ROWS),
        (_correlations(fit, whole), _PAIR_ROWS),
        (_alone(fit), _CHANNEL_ROWS),
    )
    tables = [table if whole else table.cut(most) for table, most in limited]
    if whole:
        tables += [*_side_by_side(fit), *(_bins(fit, channel) for channel in fit.channels)]
    return tuple(table for table in tables if table.rows)


def remarks(fit: PostFit, *, shares: bool) -> str:
    """What the impacts or the shares mean, if there is not just one cross section."""
    notes = [_SEVERAL_NOTE] if shares and fit.joint else []
    notes += [_SIGNED_NOTE.format(fit.parameter.name)] if fit.parameter.signed else []
    return "".join(f" {note}" for note in notes)


def channel_sums(yields: Prediction) -> Prediction:
    assert yields.sums is not None
    return yields.sums


def samples_in(fit: PostFit, bins: slice) -> list[str]:
    """The samples that have any yield in these bins, before or after the fit."""
    return [
        name
        for name in fit.samples
        if any(
            own.mean[bins].any() or own.std[bins].any()
            for own in (fit.prefit.samples[name], fit.samples[name])
        )
    ]


def yield_lines(yields: Prediction, samples: list[str]) -> list[tuple[str, Moments]]:
    """The samples and then their totals, as they are listed in a table."""
    own = [(name, yields.samples[name]) for name in samples]
    return [*own, ("Total background", yields.background), ("Total", yields.total)]


def bin_names(channel: FitChannel) -> list[str]:
    """Each bin's label, or else its range, or else its number from 1."""
    if channel.bin_labels is not None:
        return [label or str(i) for i, label in enumerate(channel.bin_labels, 1)]
    if channel.edges is None:
        return [str(i + 1) for i in range(channel.observed.size)]
    return [f"[{a:.8g}, {b:.8g})" for a, b in zip(channel.edges, channel.edges[1:], strict=False)]


def spread_of(fit: PostFit) -> dict[str, Estimate]:
    """The standard deviation that each share of the variance stands for."""
    std, std_error = fit.posterior.std(), fit.posterior.std_error()
    found = {}
    for name, share in fit.breakdown.items():
        # A share within its error of zero has no derivative of the root to go by.
        low, root, high = (math.sqrt(max(share.value + k * share.error, 0)) for k in (-1, 0, 1))
        error = math.hypot(std * max(high - root, root - low), root * std_error)
        found[name] = Estimate(root * std, error)
    return found


def ranked_pairs(fit: PostFit) -> list[tuple[int, int]]:
    """The places of all pairs of parameters in `correlation`, the most correlated first."""
    first, second = np.triu_indices(len(fit.names), 1)
    order = np.argsort(-np.abs(fit.correlation[first, second]), kind="stable")
    return list(zip(first[order].tolist(), second[order].tolist(), strict=True))


def _count(events: float) -> str:
    return f"{events:.0f}" if events % 1 == 0 else rounded(events)


def _yield_rows(
    before: Prediction, after: Prediction, samples: list[str], at: int, data: float
) -> Iterator[Row]:
    lines = zip(yield_lines(before, samples), yield_lines(after, samples), strict=True)
    for (name, old), (_, new) in lines:
        cells = (measured(own.mean[at], own.std[at]) for own in (old, new))
        yield (name, *cells, f"{float(f'{new.mean_error[at]:.2g}'):g}")
    yield ("Data", _count(data), _count(data), "")


def _yields(fit: PostFit) -> Table:
    sums = channel_sums(fit.prefit), channel_sums(fit.yields)
    rows = tuple(
        (channel.name, *row)
        for i, channel in enumerate(fit.channels)
        for row in _yield_rows(
            *sums, samples_in(fit, fit._bins(channel.name)), i, channel.observed.sum()
        )
    )
    return Table("Yields", ("Channel", "Sample", *_YIELD_HEADER), rows, 2, "yields", _YIELD_NOTE)


def _side_by_side(fit: PostFit) -> Iterator[Table]:
    """The yields as papers have them, with a column for each channel."""
    if len(fit.channels) == 1:
        return
    lines = yield_lines(channel_sums(fit.yields), list(fit.samples))
    for start in range(0, len(fit.channels), _CHANNELS_ACROSS):
        chosen = slice(start, start + _CHANNELS_ACROSS)
        channels = fit.channels[chosen]
        rows = [(name, *map(measured, own.mean[chosen], own.std[chosen])) for name, own in lines]
        rows.append(("Data", *(_count(channel.observed.sum()) for channel in channels)))
        header = ("Sample", *(channel.name for channel in channels))
        note = "Here ± is the standard deviation."
        yield Table("Post-fit yields by channel", header, tuple(rows), key="channels", note=note)


def _bins(fit: PostFit, channel: FitChannel) -> Table:
    bins = fit._bins(channel.name)
    samples = samples_in(fit, bins)
    rows = tuple(
        (name, *row)
        for i, name in enumerate(bin_names(channel))
        for row in _yield_rows(fit.prefit, fit.yields, samples, bins.start + i, channel.observed[i])
    )
    header = (channel.axis_label or "Bin", "Sample", *_YIELD_HEADER)
    return Table(f"Yields by bin in {channel.name}", header, rows, 2, "bins", _YIELD_NOTE)


def _p_values(fit: PostFit) -> Table:
    rows = [(ALL_CHANNELS, measured(fit.p_value, fit.p_value_error))]
    if len(fit.channels) > 1:
        rows += [(c.name, measured(c.p_value.value, c.p_value.error)) for c in fit.channels]
    header = ("Channel", "p-value")
    return Table("Goodness of fit", header, tuple(rows), key="p_values", note=P_VALUE_NOTE)


def _impacts(fit: PostFit) -> Table:
    pulls = {pull.name: pull_cells(pull) for pull in fit.posterior.pulls}
    more = PULL_HEADER if pulls else ()
    rows = tuple(
        (name, measured(impact.value, impact.error), *pulls.get(name, ("",) * len(more)))
        for name, impact in fit.impacts.items()
    )
    note = (
        f"The impact is how far {fit.parameter.name} moves when a parameter rises by its "
        "posterior standard deviation. Among impacts within a few errors of zero, the order is "
        f"chance.{remarks(fit, shares=False)} {PULL_NOTE if pulls else ''}"
    )
    title = f"Impacts on {axis_label(fit.parameter)}"
    return Table(title, ("Parameter", "Impact", *more), rows, key="impacts", note=note.strip())


def _breakdown(fit: PostFit) -> Table:
    spreads = spread_of(fit)
    rows = [
        (
            name,
            measured(100 * share.value, 100 * share.error),
            measured(spreads[name].value, spreads[name].error),
        )
        for name, share in fit.breakdown.items()
    ]
    if rows:
        rows.append(("Total", "100", measured(fit.posterior.std(), fit.posterior.std_error())))
    header = ("Source", "Share of variance [%]", "Std. dev.")
    title = f"Uncertainty of {axis_label(fit.parameter)}"
    note = BREAKDOWN_NOTE + remarks(fit, shares=True)
    return Table(title, header, tuple(rows), key="breakdown", note=note)


def _correlations(fit: PostFit, whole: bool) -> Table:
    pairs = ranked_pairs(fit)
    wanted = int(np.triu(np.abs(fit.correlation) >= _STRONG, 1).sum()) if whole else 0
    strong = pairs[: max(wanted, _PAIR_ROWS)]
    rows = tuple(
        (fit.names[i], fit.names[j], measured(fit.correlation[i, j], fit.correlation_error[i, j]))
        for i, j in strong
    )
    note = ""
    if len(strong) < len(pairs):
        note = f"Shown are the {len(strong):,} strongest of {len(pairs):,} pairs"
        note += f"; the others are within ±{_STRONG}." if whole else "; a CSV export has them all."
    header = ("Parameter", "With", "Correlation")
    return Table("Strongest correlations", header, rows, 2, "correlations", note)


def _alone(fit: PostFit) -> Table:
    rows: list[Row] = []
    for channel in fit.channels:
        if (own := channel.alone) is None:
            continue
        if own.median is None or own.interval is None:
            rows.append((channel.name, f"none: {own.reason}"))
        else:
            rows.append((channel.name, *_estimate(own.median, own.median_error or 0, own.interval)))
    if rows:
        post = fit.posterior
        cells = _estimate(post.median(), float(post.ppf_error(0.5)), post.interval())
        rows.append((ALL_CHANNELS, *cells))
    title = f"{axis_label(fit.parameter)} from each channel alone"
    return Table(title, ("Channel", "Median", "68% interval"), tuple(rows), key="alone")


def _estimate(median: float, error: float, interval: tuple[float, float]) -> Row:
    spread = interval[1] - interval[0]
    low, high = (rounded(end, error, spread=spread) for end in interval)
    return with_error(median, error, spread=spread), f"[{low}, {high}]"
