"""Check where results will go, before the work that makes them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from bayes_nbgam.errors import ModelError

# Saving a model or a page under such a name is a slip, as in `--save data.csv`.
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet")


def check_outputs(
    inputs: Sequence[str], files: Mapping[str, str | None], plots: str | None = None
) -> None:
    """Refuse outputs, given by flag, that cannot be written or would destroy something."""
    taken = {f"the input '{name}'": _path(name) for name in inputs}
    if plots is not None:
        folder = _named("--plots", plots)
        existing = next(place for place in (folder, *folder.parents) if place.exists())
        _check_folder("--plots", plots, existing)
        taken["--plots"] = folder
    for flag, name in files.items():
        if name is None:
            continue
        path = _named(flag, name)
        if path.exists() and not path.is_file() and not path.is_dir():
            continue  # A device or pipe, such as /dev/null, has nothing to lose.
        for owner, other in taken.items():
            if path == other or (path.exists() and other.exists() and path.samefile(other)):
                raise ModelError(f"{flag} '{name}' would overwrite {owner}. Choose another name.")
            if owner != "--plots" and other in path.parents:
                raise ModelError(f"{flag} '{name}' lies inside {owner}. Choose another place.")
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise ModelError(f"{flag} '{name}' is a folder. Give a file's name.")
        if flag != "--output" and path.suffix.lower() in _TABLES:
            raise ModelError(f"{flag} '{name}' is named like a table, but would not be one.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ModelError(f"{flag} '{name}' is read-only.")
        if path.parent != taken.get("--plots"):
            _check_folder(flag, name, path.parent)
        taken[flag] = path


def _path(name: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(name)))


def _named(flag: str, name: str) -> Path:
    if not name:
        raise ModelError(f"{flag} needs a name, but it is empty.")
    return _path(name)


def _check_folder(flag: str, name: str, folder: Path) -> None:
    if not folder.exists():
        raise ModelError(f"{flag} '{name}' cannot be written: there is no folder '{folder}'.")
    if not folder.is_dir():
        raise ModelError(f"{flag} '{name}' cannot be written: '{folder}' is not a folder.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ModelError(f"{flag} '{name}' cannot be written: '{folder}' is read-only.")
