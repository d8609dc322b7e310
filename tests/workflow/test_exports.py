import tomllib
from pathlib import Path

import bayes_nbgam as bn


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert bn.__version__ == project["project"]["version"]


def test_every_exported_name_exists():
    assert [name for name in bn.__all__ if not hasattr(bn, name)] == []
