"""How a notebook shows a model. The tables of results are built on the model, so it has its own."""

import html
from collections.abc import Iterable, Sequence

from heprefprior._types import Array
from heprefprior.model.channel import Channel
from heprefprior.model.modifiers import Nuisance

_ROWS_SHOWN = 30


def model_html(
    channels: Sequence[Channel],
    yields: Sequence[Array],
    nuisances: Iterable[Nuisance],
    remarks: Iterable[str],
) -> str:
    """Tables of a model's parts. `yields` is (samples, bins) for each channel."""
    counts = [
        (c.name, c.size, "blind" if c.observed is None else f"{c.observed.sum():.10g}", _range(c))
        for c in channels
    ]
    events = [
        (channel.name, sample.name, sample.role, f"{bins.sum():.5g}")
        for channel, own in zip(channels, yields, strict=True)
        for sample, bins in zip(channel.samples, own, strict=True)
    ]
    centres = [(n.name, f"{n.centre:g}", n.fixed) for n in nuisances if not n.mc_stat]
    parts = [
        _table("Channels", ("channel", "bins", "observed", "range"), counts),
        _table("Samples", ("channel", "sample", "role", "events"), events),
        _table("Nuisance parameters", ("name", "centre", "fixed"), centres),
        *(_element("p", remark) for remark in remarks),
    ]
    # The two classes keep MathJax from typesetting whatever stands between dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _range(channel: Channel) -> str:
    if channel.edges is None:
        return " × ".join(axis.label for axis in channel.axes)
    extent = f"{channel.edges[0]:.8g} to {channel.edges[-1]:.8g}"
    return f"{channel.axis_label}: {extent}" if channel.axis_label else extent


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    if len(rows) > _ROWS_SHOWN:
        title += f". Shown are {_ROWS_SHOWN} of {len(rows):,} rows"
    lines = ["".join(_element("th", name) for name in header)]
    lines += ["".join(_element("td", cell) for cell in row) for row in rows[:_ROWS_SHOWN]]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{_element('caption', title)}{body}</table>" if rows else ""


def _element(tag: str, content: object) -> str:
    # Notebooks that ignore those classes still leave a dollar sign alone in its own element.
    return f"<{tag}>{html.escape(str(content)).replace('$', '<span>$</span>')}</{tag}>"
