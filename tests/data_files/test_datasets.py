import pytest

from bayes_nbgam.data.datasets import load_dataset
from bayes_nbgam.errors import DataError

SHAPES = {
    "seatbelts": (192, 6),
    "titanic": (12, 5),
    "quine": (146, 5),
    "nmes": (4406, 9),
    "biochemists": (915, 6),
    "owls": (599, 6),
    "cautres": (192, 5),
    "occupational_status": (64, 3),
    "pertussis": (1043, 5),
    "us_states": (900, 3),
    "chicago": (5114, 4),
    "gamsim": (400, 5),
    "mortality": (300, 4),
}


@pytest.mark.parametrize("name", SHAPES)
def test_each_data_set_is_whole_typed_and_credited(name):
    frame = load_dataset(name)
    assert frame.shape == SHAPES[name]
    assert frame.notna().all(axis=None)
    assert all(dtype == "category" or dtype.kind in "ifM" for dtype in frame.dtypes)
    assert frame.attrs["source"]


@pytest.mark.parametrize(
    ("name", "column", "first_levels"),
    [
        ("titanic", "class", ["1", "2", "3"]),
        ("biochemists", "mar", ["Single", "Married"]),
        ("owls", "Nest", ["AutavauxTV", "Bochet", "Champmartin", "ChEsard", "Chevroux"]),
        ("mortality", "age", ["1", "2", "3"]),
    ],
)
def test_levels_are_in_the_order_that_r_uses(name, column, first_levels):
    assert list(load_dataset(name)[column].cat.categories[: len(first_levels)]) == first_levels


def test_an_unknown_name_gets_the_nearest_one():
    with pytest.raises(DataError, match="Did you mean 'seatbelts'"):
        load_dataset("Seatbelt")
