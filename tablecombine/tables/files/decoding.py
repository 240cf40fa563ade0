"""From a file's bytes to UTF-8 text: decompression and encodings."""

import codecs
import io
import os
import re
from collections.abc import Callable
from typing import Any

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core import limits

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old-style (.xls) or password-protected workbook",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML file",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)] + ["mac_roman"]
_LIKE_UTF8 = re.compile(rb"[A-Za-z]\xc3[\xa0-\xbf]|[ -~]\xe2\x80[\x90-\xaf]|\A\xef\xbb\xbf")
_UNLIKE_WESTERN = re.compile(r"[À-ÿ]{4}|\d[À-ÖØ-öø-ÿ]\d|[a-z][À-Þ]|[A-Za-z][ƒ„†‡ˆ‰‹›˜¢£¤¥¦¨¬¯±³¹¼½¾¿][a-z]")


def first_bytes(path: str) -> bytes:
    """The start of a file that exists and is within the limit."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder, not a table.")
    if not os.path.exists(path):
        folder = os.path.dirname(path) or "."
        hint = suggest(os.path.basename(path), os.listdir(folder)[:2000] if os.path.isdir(folder) else ())
        raise InputError(f"{path}: there is no such file.{hint if 'Did you' in hint else ''}")
    if not os.path.isfile(path):
        raise InputError(f"{path}: this is not an ordinary file. Save the table to one first.")
    if (size := os.path.getsize(path)) > limits.FILE_BYTES:
        raise InputError(f"{path}: it has {size >> 20:,} MB, and the limit is {limits.FILE_BYTES >> 20:,} MB.")
    with open(path, "rb") as file:
        return file.read(16)


def is_workbook(path: str) -> bool:
    """Whether a zip file is an Excel workbook."""
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{path}: this workbook or zip file is damaged or incomplete.") from None
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise InputError(f"{path}: this kind of workbook cannot be read. Save it as .xlsx or CSV.")
    return "[Content_Types].xml" in names


def read_text(path: str, start: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The file's text as UTF-8 with plain line ends, and a note if its encoding had to be guessed."""
    data = _contents(path, start)
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise InputError(f"{path}: this is {kind}, which cannot be read. Save the table as CSV or .xlsx.")
    data, notes = _as_utf8(path, data, encoding)
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\0" in data:
        raise InputError(f"{path}: this is not a text table, a workbook or a Parquet file: it holds binary data.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, notes


def _contents(path: str, start: bytes) -> bytes:
    opener = _decompressor(start)
    if opener is None:
        with open(path, "rb") as file:
            return file.read()
    try:
        with opener(path) as stream:
            data = io.BytesIO()
            while part := stream.read(1 << 24):
                if data.tell() + len(part) > limits.FILE_BYTES:
                    raise InputError(f"{path}: it decompresses to more than {limits.FILE_BYTES >> 20:,} MB, the limit.")
                data.write(part)
            return data.getvalue()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decompressor has its own errors
        raise InputError(f"{path}: it cannot be decompressed, and may be incomplete ({error}).") from None


def _decompressor(start: bytes) -> Callable[[str], Any] | None:
    if start.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.open
    if re.match(rb"BZh\d", start):
        import bz2

        return bz2.open
    if start.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.open
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return lambda path: pyarrow.input_stream(path, compression="zstd")
    return _only_member if start.startswith(b"PK\x03\x04") else None


def _only_member(path: str) -> Any:
    import zipfile

    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith(("__MACOSX", "."))]
        if len(members) != 1:
            raise InputError(f"{path}: it holds {listing(m.filename for m in members)}. Unzip it, and name one table.")
        if members[0].file_size > limits.FILE_BYTES:
            raise InputError(f"{path}: it decompresses to more than {limits.FILE_BYTES >> 20:,} MB, the limit.")
        return archive.open(members[0])


def _as_utf8(path: str, data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    encoding = encoding or next((name for bom, name in _BOMS if data.startswith(bom)), None)
    sample = data[:2000]
    if encoding is None and sample.count(0) > len(sample) / 4:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    if encoding is None and data.isascii():
        return data, []
    try:
        text = data.decode(encoding or "utf-8")
        return text.encode() if encoding else data, []
    except UnicodeDecodeError as error:
        if encoding or _LIKE_UTF8.search(data, 0, error.start + 1_000_000):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, row {line}: this is not {encoding or 'UTF-8'} text, as the rest of the file is. "
                "Save the file again as UTF-8, or give its `encoding`."
            ) from None
    except (LookupError, ValueError):
        raise InputError(f'{path}: {encoding!r} is not a known encoding. Try "utf-8" or "cp1252".') from None
    guess = _code_page(data)
    if guess is None:
        raise InputError(f'{path}: its encoding is not recognised. If it is text, name one, as in encoding = "cp1250".')
    text = data.decode(guess, errors="replace")
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[:1_000_000])
    shown = f", which gives {example[0]!r}" if example else ""
    return text.encode(), [f"The text is not UTF-8, and was read as {guess}{shown}. If that is wrong, set `encoding`."]


def _code_page(data: bytes) -> str | None:
    """Western European if it reads well that way: detection is unreliable on a few labels among numbers."""
    lines = [line for line in data[:4_000_000].split(b"\n") if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:500])
    try:
        if not _UNLIKE_WESTERN.search(sample.decode("cp1252")):
            return "cp1252"
    except UnicodeDecodeError:
        pass
    if re.search(rb"\d\xd0\d", sample):  # a dash, on an old Mac
        return "mac_roman"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z@-\xff]*[\x80-\xff][@-\xff]*", sample)))
    best = from_bytes(words, cp_isolation=_CODE_PAGES, threshold=0.5).best()
    return best.encoding if best else None
