"""Recording the warnings of one thread.

`warnings.catch_warnings` changes the whole process, so two threads that use it take each other's warnings.
Here one filter and one hook are installed while any thread records, and both ask which thread is warning.
A thread that is not recording keeps the user's filters, and its warnings are shown as before.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThisThread(threading.local):
    messages: list[str] | None = None  # None unless it is recording
    category: type[Warning] = Warning


_thread = _ThisThread()


@contextmanager
def recorded_warnings(category: type[Warning] = UserWarning) -> Iterator[list[str]]:
    """Yield a list that gathers this thread's warnings, in place of showing or raising them.

    Every warning of `category` is gathered, whatever the filters say, and any other that would be shown.
    """
    before = _thread.messages, _thread.category
    messages: list[str] = []
    _hook.install()
    _thread.messages, _thread.category = messages, category
    try:
        yield messages
    finally:
        _thread.messages, _thread.category = before
        _hook.remove()


class _MatchesWhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _thread.messages is not None and issubclass(category, _thread.category)


class _Recorded(Warning, metaclass=_MatchesWhileRecording):
    """The category of our filter. Filters match by `issubclass`, so this one can depend on the thread."""


class _Hook:
    """Stands in for `warnings.showwarning`, from the first thread's `install` to the last one's `remove`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._show: Any = None

    def __call__(self, message: Warning | str, *details: Any, **named: Any) -> None:
        if _thread.messages is None:
            self._show(message, *details, **named)
        else:
            _thread.messages.append(str(message))

    def install(self) -> None:
        with self._lock:
            self._users += 1
            warnings.simplefilter("always", _Recorded)
            if warnings.showwarning is not self:
                self._show = warnings.showwarning
                warnings.showwarning = self

    def remove(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users > 0:
                return
            if warnings.showwarning is self:
                warnings.showwarning = self._show
            with suppress(ValueError):  # another library has put back its own copy of the filters
                warnings.filters.remove(("always", None, _Recorded, None, 0))  # type: ignore[attr-defined]


_hook = _Hook()
