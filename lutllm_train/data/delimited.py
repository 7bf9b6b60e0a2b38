"""CSV and TSV as spreadsheets and people write them: find the delimiter and the header, then read rows."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from lutllm_train.errors import LutllmError

DELIMITERS = "\t,;|"
ONE_COLUMN = "\x1f"  # a delimiter that text does not hold, so that commas stay in their cell
SAMPLE_LINES = 1000
MAX_TITLE_ROWS = 20
COLUMN_NAME = re.compile(r"(?![\d\s.,+-]+$)(?:\S+ ){0,3}\S*[^\s.!?]")  # a few words, no number or sentence


class Header(NamedTuple):
    names: list[str]
    line: int
    dialect: dict[str, Any]


def read_delimited(lines: Iterator[str], path: Path, expected: Collection[str]) -> Iterator[tuple[int, dict]]:
    """(line number, row) for each row under the header. `expected` are likely column names, in lower case."""
    csv.field_size_limit(2**31 - 1)  # the default refuses documents over 128 kB
    sample = list(islice(lines, SAMPLE_LINES))
    if not "".join(sample).strip():
        return
    header = _find_header(sample, path, expected)
    width = len(header.names)
    reader = csv.reader(chain(sample[header.line :], lines), strict=True, **header.dialect)
    line = header.line + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)) and _names(cells) != header.names:
                if len(cells) < width or any(map(str.strip, cells[width:])):
                    raise LutllmError(
                        f"{path}, line {line}: {len(cells)} cells under a header of {width}. "
                        f"Quote cells that hold {header.dialect['delimiter']!r} or a line break, "
                        "and remove notes under the table."
                    )
                yield line, dict(zip(header.names, cells, strict=False))
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise LutllmError(
            f"{path}, line {line}: a quoted cell does not close properly ({error}). "
            "Double the quotes inside a cell."
        ) from error


def _find_header(sample: list[str], path: Path, expected: Collection[str]) -> Header:
    headers = [
        header for delimiter in DELIMITERS if (header := _header_for(sample, delimiter, expected)) is not None
    ]
    if not headers:
        raise LutllmError(
            f"{path} has no header row that names its columns. Add one, such as `text`, "
            "or rename the file to .txt if it is plain text."
        )
    best = max(headers, key=lambda header: (_has_expected(header.names, expected), len(header.names)))
    repeated = [name for name, count in Counter(map(str.lower, best.names)).items() if name and count > 1]
    if repeated:
        raise LutllmError(f"{path}, line {best.line}: two columns are named {repeated[0]!r}. Rename one.")
    return best


def _header_for(sample: list[str], delimiter: str, expected: Collection[str]) -> Header | None:
    """The first row of names that is as wide as the table, or else one with an expected name."""
    dialect: dict[str, Any] = {"delimiter": delimiter}
    if delimiter == "\t" and not _quotes_cells(sample):
        dialect["quoting"] = csv.QUOTE_NONE
    reader = csv.reader(sample, **dialect)
    rows = [(reader.line_num, cells) for cells in reader if any(map(str.strip, cells))]
    if not rows:
        return None
    usual_width = Counter(len(_names(cells)) for _, cells in reversed(rows)).most_common(1)[0][0]
    top = rows[:MAX_TITLE_ROWS]
    wide = [(line, cells) for line, cells in top if len(_names(cells)) >= usual_width]
    named = [(line, cells) for line, cells in top if _has_expected(_names(cells), expected)]
    both = [row for row in wide if row in named]
    if len(wide) > 1 and "" in _names(wide[0][1])[1:] and _are_names(_names(wide[1][1])):
        wide = wide[1:]  # headings that span several columns, above the real header
    for line, cells in both[:1] or named[:1] or wide[:1]:
        names = _names(cells)
        if not _are_names(names) and not both:
            return None
        if len(cells) == 1:
            others = DELIMITERS.replace(delimiter, "")
            if any(other in names[0] for other in others) or (" " in names[0] and not named):
                return None
            return Header(names, line, {"delimiter": ONE_COLUMN})
        return Header(names, line, dialect | {"skipinitialspace": cells[1].startswith(" ")})
    return None


def _quotes_cells(sample: list[str]) -> bool:
    """Spreadsheets quote TSV cells as in CSV. In many corpora, a quote is just text."""
    reader = csv.reader(sample, delimiter="\t", strict=True)
    try:
        list(reader)
    except csv.Error as error:
        return len(sample) == SAMPLE_LINES and "end of data" in str(error)  # the sample ends inside a cell
    return True


def _names(cells: list[str]) -> list[str]:
    names = [cell.strip().strip('"') for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _has_expected(names: Iterable[str], expected: Collection[str]) -> bool:
    return any(name.lower() in expected for name in names)


def _are_names(names: Iterable[str]) -> bool:
    return all(COLUMN_NAME.fullmatch(name) for name in names if name)
