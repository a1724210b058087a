"""Print the oldest version that pyproject.toml allows of each dependency that runs without a GPU."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["jax"], *extras["dask"], *extras["plot"]):
    print(requirement.replace(">=", "=="))
