"""Prints a pin at the lowest version that pyproject.toml allows, for each package that CI tests."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
(ours,) = (x for x in map(Requirement, extras["dev"]) if x.name == project["name"])
for line in project["dependencies"] + [x for name in sorted(ours.extras) for x in extras[name]]:
    requirement = Requirement(line)
    floors = [limit.version for limit in requirement.specifier if limit.operator == ">="]
    if len(floors) != 1:
        raise SystemExit(f"pyproject.toml must give {requirement.name} a lowest version, by >=.")
    print(f"{requirement.name}=={floors[0]}")
