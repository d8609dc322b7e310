"""Users' functions in a pickle. One that was defined inside a function must travel by value."""

import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle  # type: ignore[import-untyped]


class ByValue:
    """Pickles as the object that it holds, even a lambda, and unpickles as that object itself."""

    def __init__(self, held: Any) -> None:
        self._held = held

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return pickle.loads, (cloudpickle.dumps(self._held),)
