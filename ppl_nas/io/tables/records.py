"""JSON: a list of objects, or one object a line, each of them a row."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ppl_nas.core.errors import InputError
from ppl_nas.io.files import detect_encoding
from ppl_nas.io.tables.grid import Block, Cells, Grid, cells_from_objects, check_width, shown
from ppl_nas.io.tables.spec import TableOptions
from ppl_nas.io.tables.streams import open_bytes

MAX_JSON_BYTES = 2**30
MAX_JSON_DEPTH = 32

_BATCH = 16_384
_SPACE = re.compile(r"[ \t\r\n]*")
_SHAPE = 'a table in JSON is a list of records, such as [{"a": 1, "b": 2}, {"a": 3, "b": 4}]'


def open_records(file: Path, options: TableOptions) -> Grid:
    """Any record may bring a new key, so the whole file is read, and kept in columns."""
    names: dict[str, None] = {}
    parts: list[tuple[int, dict[str, Cells]]] = []
    for batch in _batches(_read(file, options.encoding)):
        keys = dict.fromkeys(key for record in batch for key in record)
        names.update(keys)
        check_width(len(names))
        columns = {key: cells_from_objects([record.get(key) for record in batch]) for key in keys}
        parts.append((len(batch), columns))
    header = list(names)

    def blocks(positions: Sequence[int]) -> Iterator[Block]:
        first = 1
        for count, columns in parts:
            absent = Cells(pa.nulls(count, pa.string()))
            cells = {at: columns.get(header[at], absent) for at in positions}
            yield Block(np.arange(first, first + count), cells)
            first += count

    return Grid([name.strip() for name in header], blocks, row_word="record")


def _read(file: Path, encoding: str | None) -> str:
    data = bytearray()
    with open_bytes(file) as stream:
        while file.stat().st_size <= MAX_JSON_BYTES >= len(data) and (more := stream.read(2**22)):
            data += more
    if max(file.stat().st_size, len(data)) > MAX_JSON_BYTES:
        limit = f"{MAX_JSON_BYTES / 2**20:g} MB"
        raise InputError(f"is larger than the limit of {limit} for JSON; use Parquet or CSV")
    try:
        text = codecs.decode(data, encoding or detect_encoding(data))  # type: ignore[arg-type]
    except UnicodeError:
        raise InputError("is not text; name its encoding with --encoding") from None
    return text.removeprefix("\ufeff")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = sorted(key for key, _ in pairs)
        twice = next(key for key, after in zip(keys, keys[1:], strict=False) if key == after)
        raise InputError(f"has the key {shown(twice)} more than once")
    return record


def _too_deep(value: Any, allowed: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return allowed == 0 or any(_too_deep(item, allowed - 1) for item in inner)


def _batches(text: str) -> Iterator[list[dict[str, Any]]]:
    decode = json.JSONDecoder(object_pairs_hook=_unique).raw_decode

    def skip(at: int) -> int:
        space = _SPACE.match(text, at)
        return space.end() if space else at

    at = skip(0)
    listed = text.startswith("[", at)
    at = skip(at + listed)
    batch: list[dict[str, Any]] = []
    number = 0
    try:
        while not (text.startswith("]", at) if listed else at == len(text)):
            number += 1
            record, end = decode(text, at)
            if not isinstance(record, dict):
                raise InputError(f"is not an object; {_SHAPE}")
            if text.count("{", at, end) + text.count("[", at, end) > MAX_JSON_DEPTH and _too_deep(
                record, MAX_JSON_DEPTH
            ):
                raise RecursionError
            batch.append(record)
            at = skip(end)
            if listed and text.startswith(",", at):
                at = skip(at + 1)
            elif listed and not text.startswith("]", at):
                raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
            if len(batch) == _BATCH:
                yield batch
                batch = []
        if listed and skip(at + 1) < len(text):
            raise json.JSONDecodeError("Text after the end of the list", text, skip(at + 1))
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, character {error.colno}"
        raise InputError(f"is not valid JSON: {error.msg}", place=place) from None
    except RecursionError:
        cause = f"is nested deeper than the limit of {MAX_JSON_DEPTH} levels"
        raise InputError(cause, place=f"record {number}") from None
    except InputError as error:
        raise InputError(error.cause, place=f"record {number}") from None
    except ValueError:
        raise InputError("has a number that is too long", place=f"record {number}") from None
    if not listed and number == 1 and any(isinstance(v, dict | list) for v in batch[0].values()):
        raise InputError(f"holds one nested object; {_SHAPE}")
    if batch:
        yield batch
