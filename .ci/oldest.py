"""Print pip constraints that hold each dependency of users at its declared lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = [*project["dependencies"]]
wanted += [line for name in extras.keys() - {"dev", "peers", "docs"} for line in extras[name]]
print("\n".join(sorted(line.replace(">=", "==") for line in wanted)))
