"""Files of format 1, as the first release wrote them, still load."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_nbgam.families.registry import FAMILIES
from bayes_nbgam.storage import load
from bayes_nbgam.storage.tags import TAGS

FOLDER = Path(__file__).with_name("format1")
NAMES = ["gam", "posterior", "laplace_draws", "bases", "surfaces", "inflated", "nonlinear"]


@pytest.mark.parametrize("name", NAMES)
def test_an_old_file_predicts_what_it_did(name):
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    result = load(FOLDER / f"{name}.nc")
    predicted = pd.DataFrame(expected["predicted"])
    assert_frame_equal(result.predict(pd.DataFrame(expected["new"])), predicted, rtol=1e-9)
    assert_frame_equal(result.predict().head(len(predicted)), predicted, rtol=1e-9)
    assert result.formula[0] in result.summary()


def test_every_family_has_a_tag():
    families = [make(1) if name == "negbin" else make() for name, make in FAMILIES.items()]
    assert {type(family) for family in families} <= TAGS.keys()
