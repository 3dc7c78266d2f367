"""An HTML page that stands alone: it runs no script, and its pictures are inside it."""

import base64
import html
from collections.abc import Sequence
from dataclasses import dataclass, field

from heprefprior.results.tables import Report, printable

_LONG_TABLE = 40
"""A table with more rows starts folded, so that the results are not pages apart."""

# The browser enforces this, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
  max-width: 72em; margin: 2em auto; padding: 0 1.5em; overflow-wrap: break-word }
h1 { font-size: 1.7em; margin-bottom: 0.2em }
h2 { font-size: 1.3em; margin-top: 2em; border-bottom: 1px solid #999 }
p, li { max-width: 52em }
a { color: #0b4f9e }
nav ol { columns: 2 22em }
nav small, figcaption { color: #555 }
section > div, details > div { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
caption, summary { text-align: left; font-weight: 600; padding: 0.3em 0 }
caption { min-width: 30em }
summary { cursor: pointer }
th, td { padding: 0.15em 0.7em; vertical-align: top }
td[style*="right"] { white-space: nowrap }
thead { border-block: 1px solid #555 }
tbody { border-bottom: 1px solid #555 }
tbody tr:nth-child(even) { background: #f3f4f6 }
pre { white-space: pre-wrap; background: #f3f4f6; padding: 0.6em }
.figures { display: grid; gap: 1.5em; align-items: start; margin: 1em 0;
  grid-template-columns: repeat(auto-fill, minmax(min(28em, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
figure:only-child { grid-column: 1 / -1; max-width: 44em }
#inputs td { overflow-wrap: anywhere }
img { width: 100% }
.notice, .missing { padding: 0.5em 0.8em; border-left: 4px solid #0b4f9e; background: #eaf1fb }
.missing { border-color: #8a6d00; background: #fdf6dd }
"""


@dataclass(frozen=True)
class Picture:
    png: bytes
    caption: str


@dataclass
class Section:
    """All texts are plain: none is read as markup."""

    anchor: str
    title: str
    paragraphs: list[str] = field(default_factory=list)
    command: str = ""
    items: list[str] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    """What is missing from the section, and why."""
    reason: str = ""
    """Why all of it is missing."""


def page(title: str, subtitle: str, notice: str, sections: Sequence[Section]) -> str:
    """The whole document. The alerts of all the sections are repeated at its top."""
    alerts = tuple(f"{s.title}: {a}" for s in sections for r in s.reports for a in r.alerts)
    contents = (
        f'<li><a href="#{s.anchor}">{_text(s.title)}</a>'
        f"{' <small>(left out)</small>' if s.reason else ''}</li>"
        for s in sections
    )
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{_text(title)}</h1>\n<p>{_text(subtitle)}</p>",
        notice and f'<p class="notice">{_text(notice)}</p>',
        Report((), alerts=alerts).html() if alerts else "",
        f"<nav><ol>{''.join(contents)}</ol></nav>",
        *(_section(number, section) for number, section in enumerate(sections, start=1)),
        "</body>\n</html>\n",
    ]
    return "\n".join(filter(None, lines))


def _section(number: int, section: Section) -> str:
    lines = [f'<section id="{section.anchor}">\n<h2>{number}. {_text(section.title)}</h2>']
    if section.reason:
        lines.append(f'<p class="missing">Left out: {_text(section.reason)}</p>')
    else:
        lines += [f"<p>{_text(text)}</p>" for text in section.paragraphs]
    if section.command:
        lines.append(f"<pre>{_text(section.command)}</pre>")
    if section.items:
        lines.append(f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in section.items)}</ul>")
    lines += map(_tables, section.reports)
    if section.pictures:
        lines.append(f'<div class="figures">{"".join(map(_figure, section.pictures))}</div>')
    lines += [f'<p class="missing">{_text(gap)}</p>' for gap in section.gaps]
    return "\n".join([*lines, "</section>"])


def _tables(report: Report) -> str:
    """Without the warnings, which have a section of their own."""
    parts = []
    for table in report.tables:
        shown = Report((table,)).html()
        if len(table.rows) > _LONG_TABLE:
            summary = f"{table.title or 'Table'} ({len(table.rows):,} rows)"
            shown = f"<details><summary>{_text(summary)}</summary>{shown}</details>"
        parts.append(shown)
    return "\n".join([*parts, Report((), report.notes, report.alerts).html()])


def _figure(picture: Picture) -> str:
    caption, data = _text(picture.caption), base64.b64encode(picture.png).decode("ascii")
    return (
        f'\n<figure><img alt="{caption}" src="data:image/png;base64,{data}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _text(text: str) -> str:
    return html.escape(printable(" ".join(text.splitlines())))
