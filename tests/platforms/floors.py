"""Print the oldest release of each dependency that pyproject.toml allows, as constraints for pip."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    print("\n".join(requirement.replace(">=", "==") for requirement in project["dependencies"]))
