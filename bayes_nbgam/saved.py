"""The classes that a file may hold, under the names that files use for them.

Tags and field names are part of the file format. A class may move or be renamed, but its tag
stays. A renamed field keeps its old name in `metadata={"saved_as": ...}`, and a field that is
added later needs a default.
"""

from collections.abc import Callable

CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


def saved_as[T: type](tag: str) -> Callable[[T], T]:
    """Let files hold a dataclass, under this tag."""

    def register(cls: T) -> T:
        CLASSES[tag], TAGS[cls] = cls, tag
        return cls

    return register
