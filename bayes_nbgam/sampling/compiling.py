"""Compile a form's log density and gradient with Numba, or find that done already."""

import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

import pytensor
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from pytensor.compile.maker import FunctionMaker
from pytensor.compile.mode import NUMBA
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch import basic as dispatch
from pytensor.raise_op import Assert
from pytensor.scalar import ScalarOp
from pytensor.tensor.extra_ops import _broadcast_assert

from bayes_nbgam.sampling import cache
from bayes_nbgam.sampling.callback import SIGNATURE, callback_of
from bayes_nbgam.sampling.forms import Form

_CONVERTING = threading.Lock()


@contextmanager
def _each_operation_once() -> Iterator[None]:
    """Let equal nodes share one function, with no cache of its own.

    PyTensor makes a function and a cached wrapper for every node, down to each product of two
    numbers. Compiling all those takes longer than all else, and we cache the whole anyway.
    """
    usual, made = dispatch.numba_funcify_ensure_cache, dict[Any, Any]()

    def convert(op: Any, node: Any = None, **options: Any) -> Any:
        key = node and (op, *(item.type for item in (*node.inputs, *node.outputs)))
        # Some conversions look at the values of constant inputs; those of numbers do not.
        if node is None or (
            not isinstance(op, ScalarOp) and any(isinstance(item, Constant) for item in node.inputs)
        ):
            return dispatch.numba_funcify_and_cache_key(op, node=node, **options)
        if key not in made:
            made[key] = dispatch.numba_funcify_and_cache_key(op, node=node, **options)
        return made[key]

    with _CONVERTING:
        dispatch.numba_funcify_ensure_cache = convert
        try:
            yield
        finally:
            dispatch.numba_funcify_ensure_cache = usual


@contextmanager
def _collecting_later() -> Iterator[None]:
    """Pause the garbage collector, which would walk every library's objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@node_rewriter([Assert])  # type: ignore[untyped-decorator]
def _skip_broadcast_check(_: Any, node: Apply) -> Any:
    """Drop a check of shapes that came with a gradient. Each element-wise loop makes it again."""
    return node.inputs[:1] if node.op == _broadcast_assert else None


def _converted(form: Form) -> tuple[Callable[..., Any], str | None]:
    """Give the function for Numba, and PyTensor's name for it if it can be cached."""
    outputs = [pytensor.Out(item, borrow=True) for item in form.with_gradient()]
    with _each_operation_once():
        maker = FunctionMaker(
            [pytensor.In(item) for item in form.inputs], outputs, NUMBA, on_unused_input="ignore"
        )
        dfs_rewriter(_skip_broadcast_check).rewrite(maker.fgraph)
        function, name = dispatch.numba_funcify_and_cache_key(maker.fgraph)
    return function.py_func, name


def _interruptibly[T](work: Callable[[], T]) -> T:
    """Work on another thread, since LLVM does not stop for Ctrl-C and can even swallow it."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not outcome.done():
        with suppress(TimeoutError):
            outcome.exception(0.1)
    return outcome.result()


def _address(result: Any) -> int:
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


def _built(form: Form, function: Callable[..., Any], name: str | None) -> Any:
    options = {"error_model": "numpy", "fastmath": False}
    callback = CFunc(
        callback_of(form, function), (SIGNATURE.args, SIGNATURE.return_type), {}, options
    )
    with global_compiler_lock:
        result = callback._compile_uncached()
        # LLVM does its last work only when it is first asked for the address.
        _address(result)
        return cache.keep(name, result)


def compiled(form: Form, status: Callable[[], AbstractContextManager[Any]]) -> int:
    """Give the address of a form's callback. `status` is entered only if there is work to do."""
    if not (result := cache.find(form.name)):
        with status(), _collecting_later():
            function, name = _converted(form)
            name = form.name or (
                name and f"{name} {len(form.sampled)} {[x.type for x in form.inputs]}"
            )
            result = cache.find(name) or _interruptibly(partial(_built, form, function, name))
    return _address(result)
