"""Reading text in whatever encoding it came, and writing files whole or not at all."""

import codecs
import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ppl_nas.core.errors import InputError
from ppl_nas.core.provenance import Source

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 256 * 2**20
# What text in another script or in UTF-8 looks like once it has been decoded as Windows-1252.
GARBLED = r"[^\x00-\x7f]{4}|Ã[^\x00-\x7f]"


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Make every failure inside the block an :class:`InputError` that names the file."""
    try:
        yield Path(path)
    except InputError as error:
        raise error.in_file(Path(path)) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from None


def detect_encoding(start: bytes) -> str:
    """The encoding of a file that begins with ``start``: a Unicode form, or else Windows-1252."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = start[:200]
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def read_text(path: PathLike, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a file, with no byte-order mark and with ``\\n`` line ends."""
    with reading(path) as file:
        with file.open("rb") as stream:
            data = stream.read(max_bytes + 1)
        if len(data) > max_bytes:
            raise InputError(f"is larger than the limit of {max_bytes / 2**20:g} MB")
        try:
            text = data.decode(detect_encoding(data))
        except UnicodeDecodeError as error:
            raise InputError("is not a text file", place=f"byte {error.start}") from None
        return text.replace("\r\n", "\n").replace("\r", "\n")


def source_of(path: PathLike, notice: str | None = None) -> Source:
    """A file's name and hash. The folder is left out, since results get passed around."""
    with reading(path) as file, file.open("rb") as stream:
        return Source(file.name, hashlib.file_digest(stream, "sha256").hexdigest(), notice)


def check_writable(path: PathLike) -> None:
    """Refuse an output path before the work is done, not after."""
    target = Path(path)
    if target.is_dir():
        raise InputError("cannot be written: it is a folder", path)
    if target.exists() and not target.is_file():
        raise InputError("cannot be written: it is not a regular file", path)
    if not target.parent.is_dir():
        raise InputError(f"cannot be written: there is no folder {target.parent}", path)


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` only if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", path) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with writing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
