"""Writing the Bayesian Interchange Format.

pgmpy's writer has no place for a notice or for the bins' boundaries, and lets two names that
differ only in punctuation become one.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product

from ppl_nas.core.errors import InputError
from ppl_nas.core.networks import Family, States
from ppl_nas.io.files import PathLike, writing


def _words(names: Iterable[Hashable], what: str) -> list[str]:
    """The names, with an underscore for each character that BIF does not allow."""
    spelt: dict[str, Hashable] = {}
    for name in names:
        word = re.sub(r"[^A-Za-z0-9_.\-]", "_", str(name))
        if spelt.setdefault(word, name) != name:
            raise InputError(f"{what} {spelt[word]!r} and {name!r} would both be {word} in BIF")
    return list(spelt)


def write_bif(
    families: Sequence[Family],
    states: States,
    path: PathLike,
    *,
    boundaries: Mapping[str, Sequence[float]],
    notices: Iterable[str],
) -> None:
    """Write families of probabilities, with every digit kept."""
    names = dict(zip(states, _words(states, "the variables"), strict=True))
    labels = {name: _words(own, f"in {name}, the states") for name, own in states.items()}
    with writing(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        for notice in notices:
            file.write("// " + " ".join(notice.replace('"', "'").split()) + "\n")
        file.write("network learned {\n}\n")
        for name, own in labels.items():
            file.write(f"variable {names[name]} {{\n")
            file.write(f"  type discrete [ {len(own)} ] {{ {', '.join(own)} }};\n")
            if name in boundaries:
                file.write(f"  property boundaries = {' '.join(map(repr, boundaries[name]))} ;\n")
            file.write("}\n")
        for family in families:
            given = ", ".join(names[parent] for parent in family.parents)
            file.write(f"probability ( {names[family.variable]}{given and ' | ' + given} ) {{\n")
            configurations = product(*(labels[parent] for parent in family.parents))
            for configuration, row in zip(configurations, family.rows, strict=True):
                start = f"({', '.join(configuration)})" if configuration else "table"
                file.write(f"  {start} {', '.join(map(repr, row.tolist()))};\n")
            file.write("}\n")
