"""The lines of a file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from lutllm_train.errors import LutllmError

DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Office file. Unpack it, or save it as CSV or text",
    b"\xd0\xcf\x11\xe0": "an Office file. Save it as CSV or text",
    b"%PDF-": "a PDF. Extract its text first",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
}
UNDECODED = re.compile("[\udc80-\udcff]")
# Western text has its accents singly or in pairs. Cyrillic, Greek or CJK code pages give long runs.
NOT_WESTERN = re.compile("[\ufffd]|(?:(?![\xa0\u2010-\u2030])[^\0-\x7f]){4}")


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file, decompressing it if its first bytes say so."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        for magic, decompress in DECOMPRESSORS.items():
            if file.peek(8).startswith(magic):
                file = io.BufferedReader(stack.enter_context(decompress(file)))
                break
        try:
            yield file
        except (EOFError, OSError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
            raise LutllmError(f"{path} is cut short or damaged ({error}). Copy it again.") from error


def read_lines(file: io.BufferedReader, path: Path) -> Iterator[str]:
    """Lines that end in a line feed, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    start = file.peek(1024)[:1024]
    for magic, what in NOT_TEXT.items():
        if start.startswith(magic):
            raise LutllmError(f"{path} is {what}.")
    encoding = _wide_encoding(start)
    with io.TextIOWrapper(file, encoding or "utf-8", "strict" if encoding else "surrogateescape") as text:
        try:
            for line in text if encoding else _utf8_or_windows(text, path):
                if "\0" in line:
                    raise LutllmError(f"{path} holds NUL bytes, so it is not text. Give text or a table.")
                yield line.removeprefix("\ufeff")  # files that were joined have a mark at each joint
        except UnicodeError as error:
            raise LutllmError(f"{path} is not valid {encoding} ({error}). Save it as UTF-8.") from error


def _wide_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even_nuls, odd_nuls = start[::2].count(0), start[1::2].count(0)
    if max(even_nuls, odd_nuls) > len(start) / 4 > 10 * min(even_nuls, odd_nuls):
        return "utf-16-le" if odd_nuls > even_nuls else "utf-16-be"
    return None


def _utf8_or_windows(lines: Iterator[str], path: Path) -> Iterator[str]:
    """The two agree on ASCII, so the first line with anything else decides."""
    is_windows = None
    for number, line in enumerate(lines, 1):
        if not line.isascii() and "\0" not in line:
            if is_windows is None:
                is_windows = UNDECODED.sub("", line).isascii()
            if not (UNDECODED.sub("", line).isascii() if is_windows else not UNDECODED.search(line)):
                raise LutllmError(
                    f"{path}, line {number}: UTF-8 is mixed with other bytes. Save it as UTF-8."
                )
            if is_windows:
                line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
                if NOT_WESTERN.search(line):
                    raise LutllmError(
                        f"{path}, line {number}: not UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
                    )
        yield line
