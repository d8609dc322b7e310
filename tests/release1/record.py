"""Record what release 1 offered and saved. It must run on release 1's code:

    git archive ba13b41 --prefix=release1/ | tar -x -C "$TMPDIR"
    PYTHONPATH="$TMPDIR/release1:tests" python tests/release1/record.py

The files stand for those on users' disks, so none is ever written again: a failing test means that
the library must change.
"""

import json
import warnings
from importlib.util import find_spec

from release1 import saved, surface

import bayes_nbgam as bn


def _rounded(table):
    rows = [[None if x != x else float(f"{x:.12g}") for x in row] for row in table.to_numpy(float)]
    return {"index": [*map(str, table.index)], "columns": [*table.columns], "data": rows}


def _record(name, make, new):
    if not (path := saved.FOLDER / f"{name}.nc").exists():
        make().save(path)
    if not (record := path.with_suffix(".json")).exists():
        tables = saved.answers(bn.load(path, functions=saved.FUNCTIONS), new)
        record.write_text(json.dumps({key: _rounded(x) for key, x in tables.items()}) + "\n")


def main():
    if find_spec("bayes_nbgam.contracts"):
        raise SystemExit("This is a later release. Put release 1 on PYTHONPATH.")
    if not (path := saved.FOLDER.with_name("surface.json")).exists():
        found = {"python": surface.python_surface(), "flags": surface.command_line_surface()}
        parts = (
            f'"{part}": {{\n'
            + ",\n".join(f" {json.dumps(name)}: {json.dumps(x)}" for name, x in items.items())
            + "\n}"
            for part, items in found.items()
        )
        path.write_text("{" + ",\n".join(parts) + "}\n")
    bn.register_basis("steps", saved.Steps)
    data = saved.rows()
    for path in sorted(saved.FOLDER.glob("*.nc")):
        _record(path.stem, None, data.head(4))
    for name, model in saved.models(data).items():
        _record(f"{name}_fit", model.fit, data.head(4))
        if model.family.has_likelihood:
            options = {"draws": 10, "tune": 100, "chains": 2, "seed": 1}
            _record(f"{name}_posterior", lambda m=model, o=options: m.sample(**o), data.head(4))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.ModelWarning)
    main()
