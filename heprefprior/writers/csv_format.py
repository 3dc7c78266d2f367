"""Results as one rectangular table of comma-separated values, with all their digits."""

import csv
import io
from collections.abc import Iterable
from typing import Any

from heprefprior.results.reports import Result, converged
from heprefprior.results.sheets import Sheet

# A spreadsheet would compute a cell that starts with one of these, or drop the apostrophe.
_UNSAFE_STARTS = ("=", "+", "-", "@", "'", "\t", "\r", "\n")
_SETTINGS = ("cl", "interval_cl", "true_value", "first", "first_prior")


def csv_text(results: Iterable[tuple[str, Result, Sheet]]) -> str:
    """From each sheet with its result's name. A row is empty in the columns of the other sheets."""
    rows: list[dict[str, Any]] = []
    for name, result, sheet in results:
        parameter = sheet.parameter or getattr(result, "parameter", None)
        shared = {
            "result": name,
            "table": sheet.key,
            "method": getattr(result, "method", None),
            "parameter": parameter and parameter.name,
            "unit": parameter and parameter.unit,
            "converged": converged(result),
            **{field: getattr(result, field) for field in _SETTINGS if hasattr(result, field)},
        }
        columns: dict[str, Any] = {}
        for heading, values in sheet.flat():
            while heading in shared or heading in columns:  # a user names a scan's coordinates
                heading += "_"
            columns[heading] = values
        lines = zip(*columns.values(), strict=True)
        rows += (shared | dict(zip(columns, line, strict=True)) for line in lines)
    header = list(dict.fromkeys(heading for row in rows for heading in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows([_cell(row.get(heading)) for heading in header] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_UNSAFE_STARTS) else value
    if value is None:
        return ""
    return str(value) if isinstance(value, int) else repr(float(value))
