"""Run functions on the partitions of a Dask collection, on whichever scheduler is active."""

import uuid
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

# A cluster spills to disk by itself. Local schedulers cannot, so past this they read again.
LOCAL_CACHE_BYTES = 2 << 30
_FAN_IN = 8


class Partitions:
    """Delayed values, one per partition, with a persisted copy of them if they are `held`."""

    def __init__(self, recipes: Sequence[Any], n_bytes: int | None = None) -> None:
        self._recipes = list(recipes)
        self._n_bytes = n_bytes
        self._persisted: tuple[str | None, list[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (self._recipes, self._n_bytes)

    def where(self, mask: Sequence[bool]) -> "Partitions":
        """Keep some partitions."""
        return Partitions(list(compress(self._recipes, mask)))

    def then(self, function: Callable[[Any], Any]) -> "Partitions":
        """Describe a function of each partition, without computing it."""
        return Partitions(_tasks(function, self._recipes))

    def held(self, n_bytes: int) -> "Partitions":
        """Keep these partitions, of this total size, from their first use on."""
        return Partitions(self._recipes, n_bytes)

    def map[T](self, function: Callable[[Any], T]) -> list[T]:
        """Give a function of each partition, in order."""
        from dask.base import compute

        return list(compute(*_tasks(function, self._current()), optimize_graph=False))

    def reduce[T](self, function: Callable[[Any], T], merge: Callable[[Sequence[T]], T]) -> T:
        """Merge a function of each partition in a tree, so that no process holds all results."""
        tasks = _tasks(function, self._current())
        while len(tasks) > 1:
            tasks = _tasks(merge, [tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN)])
        merged: T = tasks[0].compute(optimize_graph=False)
        return merged

    def _current(self) -> list[Any]:
        from dask.base import get_scheduler, persist

        owner = getattr(get_scheduler(), "__self__", None)
        client = getattr(owner, "id", None)
        if client is not None:
            client += f"-{getattr(owner, 'generation', 0)}"
        if self._n_bytes is None or (client is None and self._n_bytes > LOCAL_CACHE_BYTES):
            return self._recipes
        # What a client persisted dies when it closes or restarts, so start from the recipes.
        if self._persisted is None or self._persisted[0] != client:
            self._persisted = client, list(persist(*self._recipes, optimize_graph=False))
        return self._persisted[1]


def _tasks(function: Callable[[Any], Any], inputs: Sequence[Any]) -> list[Any]:
    from dask.delayed import delayed

    # Named here, because Dask would hash the function and all that it holds.
    name = f"bayes-nbgam-{uuid.uuid4().hex}"
    task = delayed(function, name=name, pure=False, traverse=False)
    return [task(item, dask_key_name=(name, i)) for i, item in enumerate(inputs)]
