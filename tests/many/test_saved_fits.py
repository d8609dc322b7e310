"""Files of many fits, in format 1, give the answers that they gave.

They stand for those on users' disks, so none is ever written again. One holds fits made in a batch,
and the other fits made one at a time.
"""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")

FOLDER = Path(__file__).with_name("files")


def answers(fits):
    new = bn.load_dataset("mite")[:1]
    parts = (
        fits.table().select_dtypes("number"),
        fits.smooth_table().droplevel(1).add_prefix("smooth "),
        fits.predict(new).droplevel(1).add_prefix("predicted "),
    )
    return pd.concat(parts, axis=1)


@pytest.mark.parametrize("name", ["batched", "alone"])
def test_a_file_gives_its_old_answers_and_saves_again(name, tmp_path):
    wanted, fits = pd.read_csv(FOLDER / f"{name}.csv", index_col=0), bn.load(FOLDER / f"{name}.nc")
    fits.save(tmp_path / "again.nc")
    for found in map(answers, (fits, bn.load(tmp_path / "again.nc"))):
        assert list(found.index) == list(wanted.index)
        assert_allclose(found[wanted.columns].astype(float), wanted, rtol=1e-7)
    assert fits["Brachy"].deviance == pytest.approx(wanted.loc["Brachy", "deviance"], rel=1e-4)
