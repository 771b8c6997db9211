"""Print, as pip constraints, the lowest version of each package that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path


def lowest_versions(pyproject: Path) -> dict[str, str]:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = (
        re.match(r"([\w-]+)>=([\w.]+)", requirement) for group in groups for requirement in group
    )
    return {bound[1]: bound[2] for bound in bounds if bound}


if __name__ == "__main__":
    for name, version in lowest_versions(Path(__file__).parents[1] / "pyproject.toml").items():
        print(f"{name}=={version}")
