"""Prints a pin at the lowest version that pyproject.toml allows, for each package that CI tests.

It needs only the standard library, so that it can run before anything is installed.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
(ours,) = (line for line in extras["dev"] if line.startswith(project["name"] + "["))
tested = re.findall(r"[\w-]+", ours.removeprefix(project["name"]))
for line in project["dependencies"] + [x for extra in sorted(tested) for x in extras[extra]]:
    name, floors = re.match(r"[\w.-]+", line)[0], re.findall(r">=\s*([\w.]+)", line.split(";")[0])
    if len(floors) != 1:
        raise SystemExit(f"pyproject.toml must give {name} a lowest version, by >=.")
    print(f"{name}=={floors[0]}")
