"""The coverage benchmark's own truth, and its saved replicates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import coverage


@pytest.mark.parametrize("family", coverage.FAMILIES)
def test_the_true_counts_follow_the_true_distribution(family):
    truth, counts = coverage.Truth(family), np.arange(-1, 12)
    y = truth.draw(np.ones(20_000), np.random.default_rng(0))
    assert_allclose((y[:, None] <= counts).mean(axis=0), truth.cdf(counts, 1.0), atol=0.015)


def test_a_saved_run_gives_every_rate_again_without_fitting(tmp_path, monkeypatch):
    monkeypatch.setattr(coverage, "plan", lambda _: [(study, "nb", 50, 0) for study in range(3)])
    first = coverage.measure(1, path := tmp_path / "replicates.jsonl")
    assert {*coverage.COVERAGES, *coverage.DISCRETE, *coverage.SIZES} <= {
        *first.dropna(axis=1, how="all")
    }
    monkeypatch.delattr(coverage, "replicate")
    assert coverage.measure(1, path).equals(first)
