"""Run strict mypy and the import contracts on a copy of the source laid out as installed.

Static tools do not follow the mapping of models/, inference/ and fixtures/ into the package.
Arguments narrow mypy to some paths, such as ``ppl_nas/models/valve``.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> int:
    tools = Path(sys.executable).parent
    skipped = shutil.ignore_patterns("__pycache__")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copy(ROOT / "pyproject.toml", copy)
        shutil.copytree(ROOT / "ppl_nas", copy / "ppl_nas", ignore=skipped)
        for mapped in ("models", "inference", "fixtures"):
            shutil.copytree(ROOT / mapped, copy / "ppl_nas" / mapped, ignore=skipped)
        commands = [
            [tools / "mypy", "--cache-dir", ROOT / ".mypy_cache", *(sys.argv[1:] or ["ppl_nas"])],
            [tools / "lint-imports", "--no-cache"],
        ]
        return max(subprocess.run(command, cwd=copy).returncode for command in commands)


if __name__ == "__main__":
    sys.exit(main())
