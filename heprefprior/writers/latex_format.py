"""Tables as LaTeX in plain ASCII, which needs no particular font encoding."""

import re
import unicodedata
from collections.abc import Iterable

from heprefprior._version import __version__
from heprefprior.results.tables import Report, Row, Table, printable

_HEAD = (
    f"% Tables from heprefprior {__version__}, to \\input into a document that has\n"
    "% \\usepackage{booktabs,graphicx,longtable}"
)
_ROWS_ON_A_PAGE = 36
_FLOATS_WAITING = 16
"""LaTeX stops when too many tables wait for a page, and only text or \\clearpage makes one."""
_CHARACTERS_ACROSS = 76
"""What fits a narrow page in the small type of a long table."""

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
    parts, waiting = [_HEAD], 0
    for key, report in reports:
        parts += [f"% Warning: {printable(text)!a}" for text in report.warnings]
        for table in report.tables:
            title = table.title or table.key.capitalize()
            remarks = (f"{title}." if key is None else f"{title} ({key}).", table.note)
            caption = escaped(" ".join(filter(None, (*remarks, *report.notes))))
            caption += "".join(f" \\textbf{{{escaped(alert)}}}" for alert in report.alerts)
            long = len(table.rows) > _ROWS_ON_A_PAGE
            if waiting >= (1 if long else _FLOATS_WAITING):
                parts.append("\\clearpage")
                waiting = 0
            parts.append(_long(table, caption) if long else _floating(table, caption))
            waiting += not long
    return "\n\n".join(parts) + "\n"


def _line(table: Table, row: Row, *, heading: bool = False) -> str:
    cells = [escaped(c) if heading or i < table.names else _number(c) for i, c in enumerate(row)]
    if spare := len(table.header) - len(row):
        cells[-1] = f"\\multicolumn{{{spare + 1}}}{{p{{0.5\\linewidth}}}}{{{escaped(row[-1])}}}"
    return " & ".join(cells) + " \\\\"


def _head(table: Table) -> list[str]:
    return ["\\toprule", _line(table, table.header, heading=True), "\\midrule"]


def _floating(table: Table, caption: str) -> str:
    columns = "l" * table.names + "r" * (len(table.header) - table.names)
    lines = [
        "\\begin{table}[htbp]",
        "\\centering",
        f"\\caption{{{caption}}}",
        "\\smallskip",
        "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%",
        f"\\begin{{tabular}}{{{columns}}}",
        *_head(table),
        *(_line(table, row) for row in table.rows),
        "\\bottomrule",
        "\\end{tabular}}",
        "\\end{table}",
    ]
    return "\n".join(lines)


def _long(table: Table, caption: str) -> str:
    """Over several pages. It cannot be scaled, so a wide one gets smaller type."""
    columns = "l" * table.names + "r" * (len(table.header) - table.names)
    full = [row for row in (table.header, *table.rows) if len(row) == len(table.header)]
    across = sum(max(map(len, column)) + 2 for column in zip(*full, strict=True))
    size = "\\footnotesize" if across <= _CHARACTERS_ACROSS else "\\tiny"
    lines = [
        f"{{{size}\\setlength{{\\tabcolsep}}{{0.5em}}",
        "\\setlength{\\LTleft}{0pt plus 1fill minus 1fill}\\setlength{\\LTright}{\\LTleft}",
        f"\\begin{{longtable}}{{{columns}}}",
        f"\\caption{{{caption}}} \\\\",
        *_head(table),
        "\\endfirsthead",
        *_head(table),
        "\\endhead",
        "\\bottomrule",
        "\\endfoot",
        *(_line(table, row) for row in table.rows),
        "\\end{longtable}}",
    ]
    return "\n".join(lines)
