"""Tables as LaTeX in plain ASCII, which needs no particular font encoding."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace

from heprefprior._version import __version__
from heprefprior.results.tables import Report, Row, Table, printable

_HEAD = (
    f"% Tables from heprefprior {__version__}, to \\input into a document that has\n"
    "% \\usepackage{booktabs,graphicx}"
)
_ROWS_ON_A_PAGE = 32
_FLOATS_WAITING = 16
"""LaTeX stops when too many tables wait for a page, and only text or \\clearpage makes one."""

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_MATHS = {
    **{chr(ord("α") + i): f"\\{name}" for i, name in enumerate(_GREEK.split())},
    **{
        unicodedata.lookup(f"GREEK CAPITAL LETTER {name.replace('Lambda', 'Lamda')}"): f"\\{name}"
        for name in re.findall(r"\w+", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega")
    },
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", map(r"\mathrm{{{}}}".format, "ABEZHIKMNOPTXo"), strict=True)),
    **{"ϵ": r"\epsilon", "ϕ": r"\phi", "ϑ": r"\vartheta", "ℓ": r"\ell", "∞": r"\infty"},
    **{"±": r"\pm", "∓": r"\mp", "×": r"\times", "·": r"\cdot", "−": "-", "√": r"\surd"},
    **{"→": r"\to", "←": r"\leftarrow", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx"},
    **{"≠": r"\neq", "°": r"^\circ", "′": r"^\prime", "<": "<", ">": ">", "|": "|"},
}
_TEXT = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # else they could be options of the \\ before them
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{'"': r"\texttt{\char34}", "`": r"\textasciigrave{}", "'": r"\textquotesingle{}"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{"–": r"\textendash{}", "—": r"\textemdash{}"},
    **{sign: f"\\ensuremath{{{command}}}" for sign, command in _MATHS.items()},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def escaped(text: str) -> str:
    """LaTeX that prints the text as it is. A character that it has no sign for shows its number."""
    clusters = re.findall(".[\u0300-\u036f]*", printable(text))
    return re.sub(r"([-,])(?=\1)", r"\1{}", "".join(map(_character, clusters)))  # no ligatures


def _character(cluster: str) -> str:
    if cluster in _TEXT or cluster.isascii():
        return _TEXT.get(cluster, cluster)
    plain = unicodedata.normalize("NFKD", cluster)
    if len(cluster) == 1 and (
        script := _SCRIPTS.get(unicodedata.decomposition(cluster).split(" ")[0])
    ):
        return f"{script}{{{escaped(plain)}}}"
    if len(plain) == 2 and plain[1] in _ACCENTS:
        return f"\\{_ACCENTS[plain[1]]}{{{_character(plain[0])}}}"
    if plain != cluster or len(plain) > 1:
        return "".join(map(_character, plain))
    return f"{{[}}U+{ord(cluster):04X}{{]}}"


def _number(cell: str) -> str:
    """With true minus signs and powers of ten."""
    text = re.sub(r"(?<=\d)e([-+]\d+)", lambda e: rf"$\times 10^{{{int(e[1])}}}$", escaped(cell))
    return re.sub(r"(?<!\^\{)-(?=\d|\\ensuremath)", "$-$", text)


def latex_text(reports: Iterable[tuple[str | None, Report]]) -> str:
    """From each result's key and report. Every caption says so if a result is not to be quoted."""
    parts, count = [_HEAD], 0
    for key, report in reports:
        parts += [f"% Warning: {printable(text)!a}" for text in report.warnings]
        alerts = "".join(f" \\textbf{{{escaped(alert)}}}" for alert in report.alerts)
        for table in report.tables:
            title = (table.title or table.key.capitalize()) + ("" if key is None else f" ({key})")
            caption = " ".join(filter(None, (f"{title}.", table.note, *report.notes)))
            for start in range(0, len(table.rows), _ROWS_ON_A_PAGE):
                if count and count % _FLOATS_WAITING == 0:
                    parts.append("\\clearpage")
                part = replace(table, rows=table.rows[start : start + _ROWS_ON_A_PAGE])
                text = f"{title}, continued." if start else caption
                parts.append(_floating(part, escaped(text) + alerts))
                count += 1
    return "\n\n".join(parts) + "\n"


def _line(table: Table, row: Row, *, heading: bool = False) -> str:
    cells = [escaped(c) if heading or i < table.names else _number(c) for i, c in enumerate(row)]
    if spare := len(table.header) - len(row):
        cells[-1] = f"\\multicolumn{{{spare + 1}}}{{p{{0.5\\linewidth}}}}{{{escaped(row[-1])}}}"
    return " & ".join(cells) + " \\\\"


def _floating(table: Table, caption: str) -> str:
    columns = "l" * table.names + "r" * (len(table.header) - table.names)
    lines = [
        "\\begin{table}[htbp]",
        "\\centering",
        f"\\caption{{{caption}}}",
        "\\smallskip",
        "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%",
        f"\\begin{{tabular}}{{{columns}}}",
        "\\toprule",
        _line(table, table.header, heading=True),
        "\\midrule",
        *(_line(table, row) for row in table.rows),
        "\\bottomrule",
        "\\end{tabular}}",
        "\\end{table}",
    ]
    return "\n".join(lines)
