"""The results file, one CSV row per run. docs/results-format.md is its specification."""

import csv
import io
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxcg.lab import _files, _reading
from jaxcg.lab._reading import COLUMNS, VERSION, VERSION_COLUMN, Sheet

__all__ = ["Run", "append", "read", "resume"]


@dataclass(frozen=True)
class Run:
    """The outcome of one method on one problem, at one size and from one starting point.

    A field is None if it was not recorded.

    Attributes:
        problem, n, method: The problem's name, its size and the method's label.
        success: Whether the run met the suite's stopping rule.
        status, nit, nfev, njev, nhev, fun: As in `jaxcg.Result`.
        grad_norm: The norm of the final gradient.
        seconds: The time that the solve took.
        start: 0 for the standard start, k for its k-th perturbation, or a paper's own label.
        restarts: The number of iterations that ended in a restart.
    """

    problem: str
    n: int | None
    method: str
    success: bool
    status: int | None = None
    nit: int | None = None
    nfev: int | None = None
    njev: int | None = None
    fun: float | None = None
    grad_norm: float | None = None
    seconds: float | None = None
    start: int | str = 0
    nhev: int | None = None
    restarts: int | None = None


_LAYOUTS = (COLUMNS, tuple(name for name in COLUMNS if name not in _reading.SINCE_VERSION_2))
_HEADERS = [f"{','.join(columns)},{VERSION_COLUMN}\n".encode() for columns in _LAYOUTS]
_OWN_HEADER = re.compile(
    rf"(?:{'|'.join(map(','.join, _LAYOUTS))}),(?:[^\r\n]*,)?{VERSION_COLUMN}\r?\n".encode()
)
_NUMBER_WITH_COMMA = re.compile(rb'"[-+\d.]+,[-+\d.,eE]+"')


def read(path: str | os.PathLike[str]) -> list[Run]:
    """Read the runs in a results file.

    A half-written last line is skipped with a warning. If there is no success column, a row that
    has its figures counts as solved, also with a warning.

    Args:
        path: A file that jaxcg wrote, a spreadsheet's copy of one, or another solver's results.

    Raises:
        ValueError: The file cannot be read with certainty. The message gives the line and the fix.
    """
    data = Path(path).read_bytes()
    finished = _without_torn_line(data)
    if finished != data:
        line = finished.count(b"\n") + 1
        warnings.warn(f"{path}, line {line}: skipped a half-written row.", stacklevel=2)
    return _runs(_parse(finished, Path(path)))


def resume(path: str | os.PathLike[str]) -> list[Run]:
    """Return the runs that an interrupted comparison finished.

    Args:
        path: The comparison's results file. If it is missing or empty, there are no runs.
    """
    data = _finished_bytes(Path(path))
    return _runs(_parse(data, Path(path))) if data else []


def append(path: str | os.PathLike[str], run: Run) -> None:
    """Add a row to a results file. The row is on disk when this returns.

    A file that was cut short, saved again by a spreadsheet or written by an older version is first
    rewritten in the standard form, keeping any extra columns.

    Args:
        path: The file. It is created if necessary, along with its directory.
        run: The row to add.

    Raises:
        ValueError: The file cannot be read. It is left unchanged.
    """
    path = Path(path)
    cells = _cells(run)
    data = _finished_bytes(path)
    if _is_standard(data) and len(data) == path.stat().st_size:
        _files.append(path, _csv([[*cells, str(VERSION)]]))
        return
    sheet = _parse(data, path) if data else Sheet([], [], [])
    rows = [[*COLUMNS, *map(_apart, sheet.extra_columns), VERSION_COLUMN]]
    for old, extras in zip(_runs(sheet), sheet.extras, strict=True):
        rows.append([*_cells(old), *extras, str(VERSION)])
    rows.append([*cells, *[""] * len(sheet.extra_columns), str(VERSION)])
    _files.replace(path.resolve(), _csv(rows))


def _parse(data: bytes, path: Path) -> Sheet:
    try:
        sheet = _reading.parse(data, default_method=path.stem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if sheet.success_inferred:
        warnings.warn(
            f"{path} has no column success, so each row with figures counts as solved. Put F in "
            "place of the figures of a run that ended at a limit.",
            stacklevel=3,
        )
    return sheet


def _runs(sheet: Sheet) -> list[Run]:
    return [Run(**row) for row in sheet.rows]


def _apart(extra_column: str) -> str:
    """A user's heading, changed only if a newer version has taken it."""
    return f"{extra_column} (extra)" if _reading.plain(extra_column) in COLUMNS else extra_column


def _cells(run: Run) -> list[str]:
    for name in (run.problem, run.method, str(run.start)):
        if not name.strip() or not name.isprintable():
            raise ValueError(
                f"A problem, a method or a start needs a name on one line, not {name!r}."
            )

    def cell(column: str, value: Any) -> str:
        if column == "success":
            return "true" if value else "false"
        if value is None:
            return ""
        if column in _reading.FLOATS:
            return repr(float(value))
        if column in _reading.INTEGERS:
            return str(int(value))
        return f"'{value}" if _reading.FORMULA.match(str(value)) else str(value)

    return [cell(column, getattr(run, column)) for column in COLUMNS]


def _csv(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _finished_bytes(path: Path) -> bytes:
    data = path.read_bytes() if path.exists() else b""
    no_rows = any(header.startswith(data.strip()) for header in _HEADERS)
    return b"" if no_rows else _without_torn_line(data)


def _without_torn_line(data: bytes) -> bytes:
    # On bytes, because the cut may fall inside a character.
    header = _OWN_HEADER.match(data)
    end = data.rfind(b"\n") + 1
    if not header or b"\r" in data[end:]:
        return data
    width, last_width = (
        len(next(csv.reader([line.decode("latin-1")]))) for line in (header[0], data[end:])
    )
    return data[:end] if last_width < width else data


def _is_standard(data: bytes) -> bool:
    """Whether a standard row can follow as it is. Cheap, since every append asks."""
    return (
        data.startswith(_HEADERS[0])
        and data.endswith(f",{VERSION}\n".encode())
        and data.decode(errors="ignore").encode() == data
        and not _NUMBER_WITH_COMMA.search(data)
    )
