"""Print what the package and some extras require, one a line: requirements.py [--floors] EXTRA ...

With --floors each `>=` becomes a pin, and the requirements of the build are added.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())


def of_extra(name: str) -> Iterator[str]:
    for line in SETTINGS["project"]["optional-dependencies"][name]:
        if own := re.fullmatch(r"nimsparse\[(.*)\]", line):
            for inner in own[1].split(","):
                yield from of_extra(inner.strip())
        else:
            yield line


if __name__ == "__main__":
    extras = [word for word in sys.argv[1:] if word != "--floors"]
    lines = SETTINGS["project"]["dependencies"] + [line for name in extras for line in of_extra(name)]
    if "--floors" in sys.argv:
        lines = [line.replace(">=", "==") for line in lines + SETTINGS["build-system"]["requires"]]
    print(*dict.fromkeys(lines), sep="\n")
