"""From a file's bytes to UTF-8 text: decompression and encodings."""

import codecs
import io
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core import limits
from tablecombine.tables.files.find_table import KNOWN_FORMATS

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FOREIGN = {  # how other kinds of file start
    rb"\xd0\xcf\x11\xe0|PK\x03\x04|PAR1": "a compressed workbook, archive or Parquet file, to be unpacked first",
    rb"%PDF": "a PDF document",
    rb"\{\\rtf": "an RTF document",
    rb"\x89HDF": "an HDF5 or netCDF file, which can only be a population",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file (a population may be in netCDF-4)",
    rb"ARROW1|FEA1": "an Arrow file",
    rb"\$FL[23]": "an SPSS file",
    rb"<stata_dta>": "a Stata file",
    rb"\0{12}\xc2\xea\x81|HEADER RECORD\*": "a SAS file",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file",
    rb"SQLite format": "an SQLite database",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \0]": "a 7z, RAR or tar archive",
    rb"\s*(?i:<!doctype|<html|<table|<head|<meta|<body|<div|MIME-Version:)": "a web page, whatever its name ends in",
    rb"\s*<(\?xml|!--|\w+:\w+[ >]|\w+ xmlns)": "an XML file",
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


def workbook_kind(path: str) -> str | None:
    """`xlsx`, `xls` or `ods`, by the file's contents."""
    start = first_bytes(path)
    if not start.startswith(b"PK\x03\x04"):
        return "xls" if start.startswith(OLD_WORKBOOK) else None
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{path}: this workbook or zip file is damaged or incomplete.") from None
    kind = "ods" if "content.xml" in names else "xlsx" if "[Content_Types].xml" in names else None
    if "xl/workbook.bin" in names or any(name.startswith(("word/", "ppt/", "Index/")) for name in names):
        raise InputError(
            f"{path}: this kind of document (.xlsb, Word, slides or Numbers) cannot be read. {KNOWN_FORMATS}"
        )
    if kind and size > limits.WORKBOOK_BYTES:
        raise InputError(f"{path}: it decompresses to more than {limits.WORKBOOK_BYTES >> 20:,} MB, the limit.")
    return kind


def _refuse_foreign(path: str, data: bytes) -> None:
    for magic, kind in _FOREIGN.items():
        if re.match(magic, data[:2000], re.DOTALL):
            raise InputError(f"{path}: this is {kind}. It cannot be read as a table. {KNOWN_FORMATS}")


def read_text(path: str, start: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The file's text as UTF-8 with plain line ends, and a note if its encoding had to be guessed."""
    data = _contents(path, start)
    _refuse_foreign(path, data)
    data, notes = _as_utf8(path, data, encoding)
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    _refuse_foreign(path, data)
    if b"\0" in data:
        raise InputError(f"{path}: it holds binary data, in no known format. {KNOWN_FORMATS}")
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
    if b"\0" in data[:100_000]:
        return data, []
    if declared := re.search(rb'(?m)^CODEPAGE ?= ?"([\w-]+)"', data[:20_000]):  # PC-Axis
        name = declared[1].decode().lower()
        with suppress(LookupError, ValueError):
            return data.decode("cp1252" if name == "iso-8859-1" else name).encode(), []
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
