"""The results file, one CSV row per run. docs/results-format.md is its specification."""

import codecs
import csv
import io
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

__all__ = ["Run", "append", "read", "resume"]


@dataclass(frozen=True)
class Run:
    """One method on one problem at one size. None is a figure that was not recorded."""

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


_VERSION = 1
# Written last, so that a row cut short anywhere is a row with too few cells.
_VERSION_COLUMN = "format_version"
_COLUMNS = tuple(field.name for field in fields(Run))
_INTEGERS = ("n", "status", "nit", "nfev", "njev")
_FLOATS = ("fun", "grad_norm", "seconds")
_ALIASES = {
    "solver": "method",
    "solved": "success",
    "iterations": "nit",
    "f": "fun",
    "gnorm": "grad_norm",
    "gradient_norm": "grad_norm",
}
_TRUE = {"true", "1", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"}
_FALSE = {"false", "0", "no", "falsch", "faux", "falso", "onwaar"}
_NOT_RECORDED = {"", "-", "na", "n/a", "#n/a", "none", "null"}

_OWN_HEADER = re.compile(rf"{','.join(_COLUMNS)},(?:[^\r\n]*,)?{_VERSION_COLUMN}\r?\n".encode())
_HEADER = f"{','.join(_COLUMNS)},{_VERSION_COLUMN}\n".encode()
_NUMBER_WITH_COMMA = re.compile(rb'"[-+\d.]+,[-+\d.,eE]+"')


class _Row(NamedTuple):
    line: int
    cells: dict[str, str]
    extras: list[str]


class _Table(NamedTuple):
    runs: list[Run]
    extra_columns: list[str]
    extras: list[list[str]]


def read(path: str | os.PathLike[str]) -> list[Run]:
    """The runs in a results file: ours, a spreadsheet's copy of it, or another solver's.

    A half-written last line is skipped with a warning.

    Raises:
        ValueError: The file cannot be read with certainty. The message has the line and the fix.
    """
    data = Path(path).read_bytes()
    finished = _without_torn_line(data)
    if finished != data:
        line = finished.count(b"\n") + 1
        warnings.warn(f"{path}, line {line}: skipped a half-written row.", stacklevel=2)
    return _parse(finished, Path(path)).runs


def resume(path: str | os.PathLike[str]) -> list[Run]:
    """The runs that an interrupted comparison finished: none if the file is missing or empty."""
    data = _finished_bytes(Path(path))
    return _parse(data, Path(path)).runs if data else []


def append(path: str | os.PathLike[str], run: Run) -> None:
    """Add a row, creating the file and its directory if need be. It is on disk on return.

    A file that was cut short, or saved again by a spreadsheet, is first put back in the standard
    form, extra columns included. One that cannot be read raises ValueError and is left alone.
    """
    path = Path(path)
    cells = _cells(run)
    data = _finished_bytes(path)
    if _is_standard(data) and len(data) == path.stat().st_size:
        _write(path, "ab", [[*cells, str(_VERSION)]])
        return
    table = _parse(data, path) if data else _Table([], [], [])
    rows = [[*_COLUMNS, *table.extra_columns, _VERSION_COLUMN]]
    for old, extras in zip(table.runs, table.extras, strict=True):
        rows.append([*_cells(old), *extras, str(_VERSION)])
    rows.append([*cells, *[""] * len(table.extra_columns), str(_VERSION)])
    _replace(path.resolve(), rows)


def _cells(run: Run) -> list[str]:
    for name in (run.problem, run.method):
        if not name.strip() or not name.isprintable():
            raise ValueError(f"A problem or a method needs a name on one line, not {name!r}.")

    def cell(column: str, value: Any) -> str:
        if column == "success":
            return "true" if value else "false"
        if value is None:
            return ""
        if column in _FLOATS:
            return repr(float(value))
        return str(int(value)) if column in _INTEGERS else value

    return [cell(column, getattr(run, column)) for column in _COLUMNS]


def _write(path: Path, mode: str, rows: Iterable[Sequence[str]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    with path.open(mode) as file:
        file.write(text.getvalue().encode())
        file.flush()
        os.fsync(file.fileno())


def _replace(path: Path, rows: Iterable[Sequence[str]]) -> None:
    """Write beside the file and rename, so that an interruption leaves the old or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        _write(draft, "wb", rows)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    # Until its directory is synced, a power cut can undo the rename. Windows has no such call.
    if os.name == "posix":
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _finished_bytes(path: Path) -> bytes:
    data = path.read_bytes() if path.exists() else b""
    return b"" if _HEADER.startswith(data.strip()) else _without_torn_line(data)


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
        data.startswith(_HEADER)
        and data.endswith(f",{_VERSION}\n".encode())
        and data.decode(errors="ignore").encode() == data
        and not _NUMBER_WITH_COMMA.search(data)
    )


def _parse(data: bytes, path: Path) -> _Table:
    try:
        extra_columns, rows, delimiter = _split(_decode(data))
        _check_version(rows)
        mark = _decimal_mark(rows, delimiter)
        runs = [_run(row, mark, default_method=path.stem) for row in rows]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return _Table(runs, extra_columns, [row.extras for row in rows])


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive, not text. Save the sheet as CSV.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise ValueError("this is not UTF-8, UTF-16 or Windows-1252 text. Save it as CSV in UTF-8.")


def _column_names(header: list[str]) -> list[str]:
    names = [re.sub(r"[\s_-]+", "_", cell.strip().lower()) for cell in header]
    return [name if _ALIASES.get(name) in names else _ALIASES.get(name, name) for name in names]


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The header's index and delimiter. Titles, or Excel's `sep=;`, may stand above it."""
    for index, line in enumerate(lines[:100]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            names = _column_names(cells)
            if "problem" in names and len(set(names) & set(_COLUMNS)) > 1:
                return index, delimiter
    raise ValueError(
        "found no header. Start the file with a line of column names that has problem and "
        f"success, such as {','.join(_COLUMNS)}."
    )


def _split(text: str) -> tuple[list[str], list[_Row], str]:
    """The extra columns' names, the rows that hold anything, and the delimiter."""
    lines = io.StringIO(text, newline=None).readlines()
    start, delimiter = _find_header(lines)
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    records, line = [], start + 1
    try:
        for cells in reader:
            records.append((line, [cell.strip() for cell in cells]))
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} is not CSV ({error}). Check its quotes.") from None

    header = records[0][1]
    names = _column_names(header)
    known = {name: i for i, name in enumerate(names) if name in (*_COLUMNS, _VERSION_COLUMN)}
    extra = [i for i, name in enumerate(names) if name not in known]
    for name in known:
        if names.count(name) > 1:
            raise ValueError(f"line {start + 1} has two columns for {name}. Remove one.")
    if "success" not in known:
        raise ValueError(f"line {start + 1} has no column success. Add one of true and false.")

    rows = []
    for line, cells in records[1:]:
        # Joined files repeat their header.
        if not any(cells) or [cell.lstrip("\ufeff") for cell in cells] == header:
            continue
        needed = max(i for name, i in known.items() if name != _VERSION_COLUMN) + 1
        if len(cells) < needed or any(cells[len(header) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}. Complete "
                f"or delete the line, and put quotes round any cell that holds {delimiter!r}."
            )
        cells += [""] * (len(header) - len(cells))
        rows.append(_Row(line, {k: cells[i] for k, i in known.items()}, [cells[i] for i in extra]))
    return [header[i] for i in extra], rows, delimiter


def _check_version(rows: list[_Row]) -> None:
    for row in rows:
        version = row.cells.get(_VERSION_COLUMN)
        if version and not re.fullmatch(rf"{_VERSION}([.,]0*)?", version):
            raise ValueError(
                f"line {row.line} has {_VERSION_COLUMN} {version!r}, and this release reads only "
                f"{_VERSION}. Upgrade jaxcg, or correct the cell if the line was edited."
            )


def _number(column: str, cell: str, mark: str) -> float | None:
    """The cell's value where `mark` is the decimal mark, or None if it then has none."""
    cell = cell.replace("−", "-")
    group = "[" + ("," if mark == "." else ".") + " '’\u00a0\u202f]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?", cell):
        cell = re.sub(group, "", cell)
    if re.search(f"{group}|_", cell):
        return None
    try:
        value = float(cell.replace(mark, "."))
    except ValueError:
        return None
    if column in _FLOATS:
        return value
    return int(value) if value.is_integer() else None


def _numeric_cells(row: _Row) -> list[tuple[str, str]]:
    return [
        (column, cell)
        for column, cell in row.cells.items()
        if (column in _FLOATS and cell.lower() not in _NOT_RECORDED)
        or (column in _INTEGERS and cell.lower() not in {*_NOT_RECORDED, "nan"})
    ]


def _decimal_mark(rows: list[_Row], delimiter: str) -> str:
    """The one mark under which every number reads: 1.234 alone may be a thousand and more."""
    evidence: dict[str, str] = {}
    ambiguous = None
    for row in rows:
        for column, cell in _numeric_cells(row):
            where = f"line {row.line} has {column} = {cell!r}"
            point, comma = _number(column, cell, "."), _number(column, cell, ",")
            if point is None and comma is None:
                kind = "a number" if column in _FLOATS else "a whole number"
                raise ValueError(f"{where}, which is not {kind}. Correct the cell or empty it.")
            if point is None or comma is None:
                evidence.setdefault("," if point is None else ".", where)
            elif repr(point) != repr(comma) and (delimiter != "," or "," in cell):
                ambiguous = ambiguous or where
    if len(evidence) == 2:
        raise ValueError(
            f"{evidence['.']}, which needs a decimal point, but {evidence[',']}, which needs a "
            "decimal comma. Use one throughout. If a spreadsheet did this, import the original "
            "again with the point as its decimal mark."
        )
    if ambiguous and not evidence:
        raise ValueError(
            f"{ambiguous}, where the mark may be decimal or separate thousands. Write the number "
            "with no separator of thousands, or with a fourth decimal."
        )
    return next(iter(evidence), ".")


def _run(row: _Row, mark: str, default_method: str) -> Run:
    problem, method = row.cells["problem"], row.cells.get("method", default_method)
    if not problem or not method:
        column = "method" if problem else "problem"
        raise ValueError(f"line {row.line} has no {column}. Fill it in, or delete the line.")
    success = re.sub(r"[.,]0+$", "", row.cells["success"].lower())
    if success not in _TRUE | _FALSE:
        raise ValueError(
            f"line {row.line} has success = {row.cells['success']!r}. Write true or false."
        )
    numbers: dict[str, Any] = {"n": None}
    numbers |= {column: _number(column, cell, mark) for column, cell in _numeric_cells(row)}
    return Run(problem=problem, method=method, success=success in _TRUE, **numbers)
