"""Many rows: the sample for smooths, and Dask frames."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_nbgam.errors import DataError, UnsupportedError
from bayes_nbgam.formula import parse_formula
from bayes_nbgam.frame import RowOptions, column_names, prepare_rows

dd = pytest.importorskip("dask.dataframe")

N = 60_000
RNG = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(2, N),
        "x": np.sort(RNG.normal(size=N)).round(5),
        "month": RNG.integers(1, 13, N),
        "g": np.repeat(["c", "a", None, "b"], N // 4),
    }
)
SMALL = DATA[::100]
RICH = "y ~ g + poly(x, 3) + scale(x) + I(x - median(x)) + factor(x %/% 1) + interaction(g, month)"


def prepare(text, data, subset=None, **extras):
    formula = parse_formula(text, column_names(data), nonlinear=())
    return prepare_rows(formula, data, RowOptions(subset=subset, **extras))


def assert_same_values(lazy, eager):
    assert (lazy.n_rows, lazy.n_dropped) == (eager.n_rows, eager.n_dropped)
    assert lazy.frame.extent == eager.frame.extent
    blocks = lazy.map(dict)
    for label, values in eager.values.items():
        assert lazy.levels(label) == eager.levels(label)
        assert_allclose(np.concatenate([block[label] for block in blocks]), values, atol=1e-10)


def test_small_data_are_sampled_whole_and_in_order():
    rows, counts = prepare("y ~ x + month", SMALL).sample(["x", "month"])
    assert_array_equal(rows, SMALL[["x", "month"]])
    assert_array_equal(counts, 1)


@pytest.mark.parametrize("names", [["x"], ["month"], ["month", "x"]])
def test_a_large_sample_ignores_row_order_and_partitions(names):
    rows, counts = prepare("y ~ x + month", DATA).sample(names)
    assert len(rows) <= 20_004
    assert_array_equal(rows.min(axis=0), DATA[names].min())
    assert_array_equal(rows.max(axis=0), DATA[names].max())
    sampled = pd.DataFrame(rows, columns=names).astype(DATA[names].dtypes)
    assert_array_equal(sampled.merge(DATA.value_counts(names).reset_index())["count"], counts)
    for data in (DATA.sample(frac=1, random_state=0), dd.from_pandas(DATA, npartitions=11)):
        other = prepare("y ~ x + month", data).sample(names)
        assert_array_equal(other[0], rows)
        assert_array_equal(other[1], counts)


@pytest.mark.parametrize("dtype", ["string", "category"])
def test_sorted_and_empty_partitions_give_the_values_in_memory(dtype):
    frame = dd.from_pandas(SMALL, npartitions=9).astype({"g": dtype})
    lazy = prepare(RICH, frame[frame.x > -1], weights="month")
    assert lazy.is_lazy
    assert all(lazy.map(lambda values: len(values["y"])))
    assert_same_values(lazy, prepare(RICH, SMALL[SMALL.x > -1], weights="month"))


def test_a_dask_frame_keeps_declared_levels_and_takes_a_subset_column():
    data = SMALL.assign(g=pd.Categorical(SMALL.g, ["c", "b", "a"], True), keep=SMALL.month > 3)
    lazy = prepare("y ~ g", dd.from_pandas(data, npartitions=4), subset="keep")
    assert lazy.is_ordered("g")
    assert_same_values(lazy, prepare("y ~ g", data, subset="keep"))


def test_partitions_are_read_once_for_many_passes():
    reads = []
    frame = dd.from_map(lambda i: reads.append(i) or SMALL[i::2], [0, 1], meta=SMALL[:0])
    rows = prepare("y ~ x", frame)
    rows.map(len)
    reads.clear()
    assert rows.total(lambda values: values["y"].sum()) == SMALL.y.sum()
    assert not reads


def test_what_a_dask_frame_cannot_do_is_refused():
    frame = dd.from_pandas(SMALL, npartitions=3)
    with pytest.raises(UnsupportedError, match="weights must be a column's name"):
        prepare("y ~ x", frame, weights=frame.month)
    with pytest.raises(UnsupportedError, match="subset must be a column's name"):
        prepare("y ~ x", frame, subset=[1, 2])
    with pytest.raises(DataError, match=r"'log\(x\)' is not finite"):
        prepare("y ~ log(x)", frame)
    with pytest.raises(DataError, match="no rows"):
        prepare("y ~ x", frame[frame.x > 99])
    rows = prepare("y ~ x", frame)
    for feature in ("values", "index", "used", "layout"):
        with pytest.raises(UnsupportedError, match="Dask"):
            getattr(rows, feature)


def test_rows_outlive_the_cluster_that_held_them():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp://", "dashboard_address": None}
    cluster = distributed.LocalCluster(n_workers=1, host="127.0.0.1", **options)
    with cluster, distributed.Client(cluster):
        lazy = prepare(RICH, dd.from_pandas(SMALL, npartitions=3))
        assert_same_values(lazy, prepare(RICH, SMALL))
    assert_same_values(lazy, prepare(RICH, SMALL))
    assert pickle.loads(pickle.dumps(lazy)).map(len) == lazy.map(len)
