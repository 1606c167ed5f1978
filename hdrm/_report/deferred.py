"""Parts of a result that are computed only if someone asks for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Deferred(Generic[T]):
    """Call it for its value. Once that is known, it lets go of what it was computed from.

    A pickle or a copy holds the value alone, and so no subject's data.
    """

    def __init__(self, compute: Callable[[], T]) -> None:
        # One attribute that is replaced whole, so that another thread sees either state: the
        # function, or its value in a tuple, which tells them apart whatever the value is.
        self._state: Callable[[], T] | tuple[T] = compute

    @classmethod
    def known(cls, value: T) -> Deferred[T]:
        deferred = cls(lambda: value)
        deferred()
        return deferred

    def __call__(self) -> T:
        state = self._state
        if not isinstance(state, tuple):
            state = (state(),)
            self._state = state
        return state[0]

    def __getstate__(self) -> dict[str, Any]:
        return {"_state": (self(),)}


class DeferredField:
    """Set on a finished dataclass, it lets a field be given as a `Deferred` and read as a value."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            # Like any field without a default, it is no attribute of the class.
            raise AttributeError(self._name)
        value = vars(instance)[self._name]
        return value() if isinstance(value, Deferred) else value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value
