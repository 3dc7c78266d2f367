"""Writing results to files, and reading them back."""

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from heprefprior._checks import choice
from heprefprior._files import InputFile, atomic_path
from heprefprior.errors import InputError
from heprefprior.results.reports import report, sheets
from heprefprior.results.summary import INTERVAL_CL, IntervalKind
from heprefprior.writers import schema
from heprefprior.writers.codecs import FormatError, json_text
from heprefprior.writers.csv_format import csv_text
from heprefprior.writers.latex_format import latex_text
from heprefprior.writers.schema import Results, result_names

MAX_RESULT_BYTES = 2**30
"""A larger JSON file is no result, and would exhaust the memory when parsed."""


def write(
    path: str | os.PathLike[str],
    results: Results,
    *,
    cl: float = 0.95,
    interval_cl: float = INTERVAL_CL,
    kind: IntervalKind = "central",
    table: str | None = None,
) -> None:
    """Write a result, or a list or a mapping of results, to a file.

    The file appears whole or not at all, and never replaces an input of a result.

    Args:
        path: a .root or a .json file, which `read_result` reads back; or a .tex or a .csv file,
            which gets the results' tables.
        results: what to write.
        cl: the credibility of the upper limit in a posterior's summary, or of the wider
            intervals of a signed parameter.
        interval_cl: that of its interval.
        kind: the kind of that interval.
        table: the one table to write to a .tex or a .csv file, such as "yields". By default, all.

    Example:
        >>> import heprefprior as hrp
        >>> post = hrp.posterior(hrp.counting(observed=0, signal=1.0, background=0.0), "flat")
        >>> hrp.write("limit.tex", post)
        >>> hrp.write("limit.json", post)
        >>> round(hrp.read_result("limit.json").upper_limit(), 2)
        3.0
    """
    target = checked_path(path)
    suffix = target.suffix.lower()
    levels = {"cl": cl, "interval_cl": interval_cl, "kind": kind}
    if suffix in (".tex", ".csv"):
        content = (_latex if suffix == ".tex" else _csv)(results, table, levels)
        with atomic_path(target, inputs=inputs_of(results)) as temporary:
            temporary.write_bytes(content)
        return
    if suffix not in (".root", ".json"):
        raise InputError(
            "the name of a result file must end in .root or .json, and that of a file of tables "
            f"in .tex or .csv; got {target}"
        )
    if table is not None:
        raise InputError(f"table is for .tex and .csv files; {target} holds whole results")
    document = schema.encode(results, **levels)
    with atomic_path(target, inputs=inputs_of(results)) as temporary:
        if suffix == ".json":
            temporary.write_text(json_text(document) + "\n", encoding="ascii")
        else:
            from heprefprior.writers.root_format import write_root

            write_root(temporary, document, results)


def _latex(results: Results, table: str | None, levels: dict[str, Any]) -> bytes:
    found = [(key, report(own, whole=True, **levels)) for key, own in schema.members(results)]
    keys = _chosen(table, (own.key for _, each in found for own in each.tables))
    return latex_text(
        (key, replace(each, tables=tuple(own for own in each.tables if own.key in keys)))
        for key, each in found
    ).encode("ascii")


def _csv(results: Results, table: str | None, levels: dict[str, Any]) -> bytes:
    found = [
        (name if key is None else key, own, sheets(own, **levels))
        for name, (key, own) in zip(result_names(results), schema.members(results), strict=True)
    ]
    keys = _chosen(table, (sheet.key for *_, each in found for sheet in each))
    text = csv_text((name, own, s) for name, own, each in found for s in each if s.key in keys)
    # Without the byte order mark, spreadsheets misread Greek letters.
    return text.encode("utf-8-sig", "backslashreplace")


def _chosen(table: str | None, keys: Iterable[str]) -> tuple[str, ...]:
    known = tuple(dict.fromkeys(keys))
    return known if table is None else (choice(table, known, "table"),)


def read_result(path: str | os.PathLike[str]) -> Any:
    """Read back what `write` put in a file: a result, a list of results or a dict of them.

    The results are whole, so you can take other limits and draw plots without running again. Files
    from all earlier releases open.

    Args:
        path: a .json or a .root file from `write`, or from `--output` on the command line.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=0, signal=1.0, background=0.0)
        >>> hrp.write("limits.json", hrp.posteriors(model, ["method1", "flat"]))
        >>> round(hrp.read_result("limits.json")["flat"].upper_limit(0.9), 2)
        2.3
    """
    source = checked_path(path)
    try:
        document = _read_document(source)
        if not isinstance(document, dict) or document.get("format") != schema.FORMAT:
            raise InputError(f"{source} is not a heprefprior result file")
        version = document.get("format_version")
        if type(version) is not int or version < 1:
            raise FormatError("format_version must be a whole number from 1 up")
        if version > schema.FORMAT_VERSION:
            raise InputError(
                f"{source} has format version {version}, and this release reads up to "
                f"{schema.FORMAT_VERSION}. Upgrade heprefprior to read it"
            )
        return schema.decode(document)
    except FormatError as error:
        raise InputError(f"{source} is a damaged result file: {error}") from error


def _read_document(source: Path) -> Any:
    try:
        with source.open("rb") as stream:
            if stream.peek(4).startswith(b"root"):
                from heprefprior.writers.root_format import read_root

                return read_root(source)
            too_large = os.fstat(stream.fileno()).st_size > MAX_RESULT_BYTES
            raw = b"" if too_large else stream.read(MAX_RESULT_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror or error}") from error
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        if schema.FORMAT.encode() in raw[:200]:
            raise FormatError(f"it is cut short, or is not valid JSON ({error})") from error
        return None


def checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"the first argument must be the path of a file; got {path!r:.80}")
    return Path(path)


def inputs_of(results: Results) -> list[InputFile]:
    return [source for _, result in schema.members(results) for source in result.inputs]
