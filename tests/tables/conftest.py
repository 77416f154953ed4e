"""Helpers that the table tests share."""

import pytest

from ppl_nas.core.errors import InputError
from ppl_nas.io.tables import TableOptions, delimited, read_table


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Write text or bytes to a file, and return its path."""
    folder = tmp_path_factory.mktemp("tables")

    def write(content, name="table.csv"):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="session")
def read(save):
    """The frame of a text. With no columns named, all are kept."""

    def frame(content, *columns, **options):
        others = "ignore" if columns else "keep"
        path = save(content) if isinstance(content, str | bytes) else content
        return read_table(path, columns, others=others, options=TableOptions(**options)).frame

    return frame


@pytest.fixture(scope="session")
def refusal(read):
    """The message with which a text is refused."""

    def message(content, *columns, **options):
        with pytest.raises(InputError) as caught:
            read(content, *columns, **options)
        return str(caught.value)

    return message


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a short file span many blocks."""
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 40)
