"""Programs written against release 1 find its names, arguments and flags. Later ones may add."""

import json
from pathlib import Path

import pytest
from release1 import surface

RECORDED = json.loads(Path(__file__).with_name("surface.json").read_text())
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def accepts_old_calls(old, new):
    """Tell whether a signature keeps each old argument's name, place and default."""
    if old is None or new is None:
        return old is new
    placed = [slot for slot in old if slot[1] in BY_POSITION]
    added = [slot for slot in new if slot not in old]
    are_optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return new[: len(placed)] == placed and all(slot in new for slot in old) and are_optional


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ([["a", BY_POSITION[1], None], ["b", BY_POSITION[1], "1"], ["c", BY_POSITION[1], "2"]], 1),
        ([["a", BY_POSITION[1], None], ["b", BY_POSITION[1], "1"], ["c", "KEYWORD_ONLY", None]], 0),
        ([["a", BY_POSITION[1], None], ["c", BY_POSITION[1], "2"], ["b", BY_POSITION[1], "1"]], 0),
        ([["a", BY_POSITION[1], None], ["b", BY_POSITION[1], "2"]], 0),
        ([["a", BY_POSITION[1], None]], 0),
    ],
)
def test_only_an_optional_argument_at_the_end_counts_as_compatible(new, accepted):
    old = [["a", BY_POSITION[1], None], ["b", BY_POSITION[1], "1"]]
    assert accepts_old_calls(old, new) == accepted


def test_every_name_remains_with_its_arguments():
    now, then = surface.python_surface(), RECORDED["python"]
    assert [name for name in then if name not in now] == []
    assert [name for name in then if not accepts_old_calls(then[name], now[name])] == []


def test_every_flag_remains_with_its_default():
    now = surface.command_line_surface()
    assert [flag for flag, form in RECORDED["flags"].items() if now.get(flag) != form] == []
