"""Users' files. Text is read as people save it: any byte-order mark, UTF-16, or a code page."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from vvcd.errors import InputError, VvcdError

_BINARY = re.compile(r"[\x01-\x08]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_mb: int, *, stray_nuls: bool = False) -> str:
    """The file's text with Unix line ends. `stray_nuls` drops NULs from what is otherwise text."""
    try:
        with path.open("rb") as file:
            data = file.read(max_mb * 2**20 + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}. Check the path.") from None
    if len(data) > max_mb * 2**20:
        raise InputError(f"{path}: larger than the limit of {max_mb} MB. Is it the right file?")
    text = _decode(data)
    if stray_nuls and "\0" in text and not _BINARY.search(text):
        text = text.replace("\0", "")
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as plain text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, max_mb=16))
    except tomllib.TOMLDecodeError as error:
        mend = "Mend the TOML there."
        if "escape" in str(error).lower() or "hex" in str(error).lower():
            mend = "Write a Windows path with / or inside 'single quotes'."
        raise InputError(f"{path}: {error}. {mend}") from None


def check_writable(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Fail now and not after the run, and leave the files as they are."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: this run already uses that file. Choose another name.")
        taken.add(path.resolve())
        try:
            if not os.path.lexists(path):
                path.touch()
                path.unlink()
            elif not path.is_fifo():
                path.open("a").close()
        except OSError as error:
            raise InputError(
                f"{path}: cannot write it: {error.strerror}. Name a file in a folder that exists "
                "and that you may write."
            ) from None


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("wb") as file:
            yield file
    except OSError as error:
        raise VvcdError(f"{path}: cannot write it: {error.strerror}.") from None
