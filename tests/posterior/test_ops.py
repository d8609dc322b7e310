"""Each operation of our own is its PyTensor expression, with the right gradient."""

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.gradient import verify_grad
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort

from bayes_nbgam.graph.marginals import Trace
from bayes_nbgam.graph.ops import base, blocks, normal, products, softplus, sparse
from bayes_nbgam.graph.ops.tweedie import TweedieSeries
from bayes_nbgam.graph.ops.warp import Unwarp, Warp
from bayes_nbgam.graph.uncompiled import Uncompiled

GRID = np.linspace(-15, 4, 40)


def arguments(rng, n, m):
    """Give inputs for every operation."""
    spread, index = rng.normal(size=(n, n)), rng.integers(m, size=(2, n))
    vectors, entries, matrix = (
        rng.normal(size=(4, n)),
        rng.normal(size=(2, n)),
        rng.normal(size=(n, m)),
    )
    stack, long = rng.normal(size=(m, n, n)), rng.normal(size=(7, m * n))
    tables = np.array([Trace(GRID, x * GRID - np.exp(GRID)).table() for x in np.linspace(1, 2, n)])
    return {
        Unwarp: [vectors[0], tables],
        normal.PositiveInverse: [spread @ spread.T + np.eye(n)],
        # The plain expression cancels terms that grow as exp(m), so it is a guide only for small m.
        TweedieSeries: [np.minimum(4 * vectors[0], 4.0), np.array(0.1 + 3 * rng.random())],
        products.MatVec: [matrix, rng.normal(size=m)],
        products.VecMat: [vectors[0], matrix],
        products.MatMul: [spread, matrix],
        products.Gather: [index, entries, rng.normal(size=m)],
        products.Scatter: [index, entries, vectors[0], np.array(m)],
        softplus.Softplus: [vectors[0] * 5],
        normal.NormalFromPrecision: [spread @ spread.T, 1 + rng.random(n), *vectors[:2]],
        normal.NormalPullback: [np.tril(spread), *vectors[:3], np.array(0.7)],
        Warp: [
            3 * vectors[0],
            np.array([Trace(GRID, x * GRID - np.exp(GRID)).table() for x in 1 + rng.random(n)]),
        ],
        normal.Widening: [spread @ spread.T + np.eye(n), vectors[0]],
        blocks.NormalFromBlocks: [stack @ stack.mT, 1 + long[0] ** 2, *long[1:3], long[3:5]],
        blocks.BlocksPullback: [
            np.tril(stack),
            *long[:2],
            long[2:4],
            long[4],
            np.array(0.7),
            long[5:],
        ],
    }


OPS = list(arguments(np.random.default_rng(0), 1, 1))
JITTED = {
    kind: numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")(kind.loops)
    for kind in OPS
}


def test_every_operation_is_tested():
    assert {*OPS, sparse.LoopsOp} == set(base.FusedOp.__subclasses__())


@pytest.mark.parametrize("kind", OPS)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(n=st.integers(1, 9), m=st.integers(1, 9))
def test_numpy_and_the_loops_give_the_expression(kind, n, m):
    op, values = kind(), arguments(np.random.default_rng([n, m]), n, m)[kind]
    inputs = [pt.tensor(dtype=x.dtype, shape=(None,) * x.ndim) for x in values]
    expected = Uncompiled(inputs, op.expand(inputs))(*values)
    for function in (kind.in_numpy, JITTED[kind]):
        for found, wanted in zip(op._listed(function(*values)), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("a", [0.1, 1.0, 3.0])
def test_the_loops_of_tweedies_series_are_numpys_at_high_peaks(a):
    values = np.linspace(4, 10, 21), np.array(a)
    found, wanted = JITTED[TweedieSeries](*values), TweedieSeries.in_numpy(*values)
    np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "layout", [np.asfortranarray, lambda x: np.repeat(x, 2, axis=-1)[..., ::2]]
)
@pytest.mark.parametrize("kind", [products.MatVec, products.MatMul])
def test_products_take_any_layout_in_memory(kind, layout):
    values = arguments(np.random.default_rng(0), 4, 3)[kind]
    np.testing.assert_allclose(JITTED[kind](*map(layout, values)), np.dot(*values))


@pytest.mark.parametrize("kind", OPS)
def test_verify_grad_holds(kind):
    rng = np.random.default_rng(1)
    values = arguments(rng, 4, 3)[kind]
    real = [i for i, x in enumerate(values) if x.dtype == float]
    # A table of knots is a constant.
    real = real[:1] if kind in (Warp, Unwarp) else real

    def function(n_outputs, *moved):
        inputs = [dict(zip(real, moved, strict=True)).get(i, x) for i, x in enumerate(values)]
        symmetric = (normal.NormalFromPrecision, normal.Widening, normal.PositiveInverse)
        if kind in (*symmetric, blocks.NormalFromBlocks):
            inputs[0] = (inputs[0] + inputs[0].mT) / 2
        if kind in (normal.NormalPullback, blocks.BlocksPullback):
            inputs[0] = pt.tril(inputs[0])
        outputs = kind()(*inputs, return_list=True)[:n_outputs]
        return pt.concatenate([item.ravel() for item in outputs])

    # An operation's own gradient is for its first outputs, and its expression's is for the rest.
    for n in range(1, kind.subscripts.split("->")[1].count(",") + 2):
        verify_grad(
            lambda *x, n=n: function(n, *x),
            [values[i] for i in real],
            rng=rng,
            mode="FAST_COMPILE",
            no_debug_ref=False,
        )


def test_softplus_keeps_its_relative_accuracy_in_both_tails():
    x = np.concatenate(
        [np.linspace(-700, 700, 2801), np.geomspace(1e-300, 1, 50), [np.inf, -np.inf, np.nan]]
    )
    for found, wanted in zip(
        JITTED[softplus.Softplus](x), softplus.Softplus.in_numpy(x), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=2e-13)


@pytest.mark.parametrize("diagonal", [[1.0, -1.0], [-1.0, 1.0], [1.0, np.nan], [0.0, 1.0]])
def test_a_precision_that_is_not_definite_gives_nan(diagonal):
    d, ones, zeros = np.array(diagonal), np.ones(2), np.zeros((2, 2))
    for kind, inputs in [
        (normal.NormalFromPrecision, (zeros, d, ones, ones)),
        (blocks.NormalFromBlocks, (zeros[None], d, ones, ones, zeros)),
    ]:
        for function in (kind.in_numpy, JITTED[kind]):
            assert np.isnan(function(*inputs)[1])


def test_shapes_and_indexes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="lengths"):
        JITTED[products.MatVec](np.ones((2, 3)), np.ones(2))
    with pytest.raises(IndexError):
        JITTED[products.Gather](np.array([[0, 2]]), np.ones((1, 2)), np.ones(2))


def test_other_back_ends_get_pytensors_own_operations():
    x = pt.vector()
    value = softplus.Softplus()(products.matvec(pt.matrix(), x))[0].sum()
    expanded = rewrite_graph([value, pytensor.grad(value, x)], include=("jax",))
    assert not any(isinstance(node.op, base.FusedOp) for node in toposort(expanded))
