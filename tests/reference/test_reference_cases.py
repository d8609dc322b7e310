from dataclasses import replace

import numpy as np
import pytest
from reference_cases import CASES, load_case, mismatches, model_of

import bayes_nbgam as bn
from bayes_nbgam.smooths.bases.cubic import ShrunkCubic
from bayes_nbgam.smooths.registry import BASES

# The recorded new rows lie outside the training range on purpose. Any other warning is a fault.
pytestmark = pytest.mark.filterwarnings("error", "ignore::bayes_nbgam.ExtrapolationWarning")

NONLINEAR = [name for name in CASES if name.startswith("gnm")]


def test_no_case_is_missing():
    assert (len(CASES), len(NONLINEAR)) == (62, 11)


@pytest.mark.parametrize("name", sorted({*CASES} - {*NONLINEAR, "gam_bs_cs"}))
def test_fit_matches_the_recorded_answer(name):
    case = load_case(name)
    assert mismatches(model_of(case).fit(**case["fit_args"]), case) == []


@pytest.mark.parametrize("name", NONLINEAR)
def test_nonlinear_fit_matches_gnm_from_each_of_ten_seeds(name):
    case = load_case(name)
    model = model_of(case)
    assert "start" not in case["fit_args"]
    for seed in range(10):
        assert mismatches(model.fit(**case["fit_args"] | {"seed": seed}), case) == [], seed


def test_cs_matches_mgcv_run_on_the_stored_table():
    case = load_case("gam_bs_cs")
    fit, expect = model_of(case).fit(), case["expect"]
    assert fit.score == pytest.approx(1110.244, abs=expect["score"]["atol"])
    assert list(fit.edf) == pytest.approx([0.9223, 7.1719], abs=expect["edf"]["atol"])


class OtherTie(ShrunkCubic):
    """`cs` with the shrinkage of its two straight lines exchanged."""

    @classmethod
    def train(cls, x, spec):
        basis = super().train(x, spec)
        values, vectors = np.linalg.eigh(basis.penalties[0])
        values[:2] = values[1], values[0]
        return replace(basis, penalties=((vectors * values) @ vectors.T,))


def test_cs_matches_the_recorded_answer_when_one_tie_breaks_the_other_way():
    case = load_case("gam_bs_cs")
    bn.register_basis("other_tie", OtherTie)
    try:
        model = model_of(case, formula=case["formula"].replace("'cs'", "'other_tie'", 1))
    finally:
        del BASES["other_tie"]
    assert mismatches(model.fit(**case["fit_args"]), case) == []
