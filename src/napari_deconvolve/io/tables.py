"""Tables as CSV."""

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np


def history_csv(runs: Mapping[str, Mapping[str, Any]]) -> str:
    """The histories of named runs as one table, with a row for each iteration."""
    columns = list(dict.fromkeys(name for history in runs.values() for name in history))
    columns = [name for name in columns if name != "iteration"]
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["run", "iteration", *map(_inert, columns)])
    for run, history in runs.items():
        curves = [np.asarray(history.get(name, ()), dtype=float) for name in columns]
        for row in range(max(map(len, curves), default=0)):
            iteration = int(history["iteration"][row]) if "iteration" in history else row + 1
            values = (float(c[row]) if row < len(c) and np.isfinite(c[row]) else "" for c in curves)
            table.writerow([_inert(run), iteration, *values])
    return text.getvalue()


def sources_csv(sources: Mapping[str, Any]) -> str:
    """A result's point sources as a table, with a row for each. Positions count pixels from 0."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(map(_inert, sources))
    table.writerows(zip(*(np.asarray(column).tolist() for column in sources.values()), strict=True))
    return text.getvalue()


def _inert(name: str) -> str:
    """A spreadsheet would take some names for formulas."""
    name = re.sub(r"[\r\n]", " ", name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
