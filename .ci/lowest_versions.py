"""Prints pip constraints that hold each library, and each tool of the tests, to the lowest version allowed."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in sorted({*project["dependencies"], *extras["io"], *extras["scale"], *extras["test"]}):
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
print("pyparsing<3.3")  # later ones warn about the names that the lowest matplotlib uses
