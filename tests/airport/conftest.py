import pytest


@pytest.fixture
def written(tmp_path):
    """Write text to a scratch file: ``written("tree.xml", text)``."""

    def write(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def refusal(cli):
    """The message of a command that must exit with 2."""

    def run(*arguments):
        outcome = cli(*arguments)
        assert (outcome.code, outcome.out) == (2, "")
        return outcome.err

    return run
