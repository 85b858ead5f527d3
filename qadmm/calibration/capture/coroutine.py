"""A function that can be suspended at any depth of its call stack."""

import contextvars
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Event = TypeVar("Event")


class _Cancelled(BaseException):
    """Unwinds a coroutine. It is no Exception, so that the function does not catch it by accident."""


class Coroutine(Generic[Event]):
    """Runs a function on a thread of its own, but only while the caller waits in `advance`."""

    def __init__(self, function: Callable[[], object]) -> None:
        self.event: Event | None = None
        """What the function is suspended at; None before it starts and after it ends."""
        self._function = function
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=(self._run,), daemon=True)
        self._resumed, self._suspended = threading.Semaphore(0), threading.Semaphore(0)
        self._cancelled = False
        self._error: BaseException | None = None

    def advance(self) -> None:
        """Run the function until it suspends itself or ends, and raise what it raises."""
        self.event = None
        if self._thread.ident is None:
            self._thread.start()
        else:
            self._resumed.release()
        self._suspended.acquire()
        if self._error is not None:
            raise self._error

    def suspend(self, event: Event) -> None:
        """From within the function: hand `event` to the caller and wait for the next `advance`."""
        if not self._cancelled:
            self.event = event
            self._suspended.release()
            self._resumed.acquire()
        if self._cancelled:
            raise _Cancelled

    def close(self) -> None:
        """Unwind the function, wherever it is, and wait for its thread to end."""
        self._cancelled = True
        self._resumed.release()
        if self._thread.ident is not None:
            self._thread.join()
        self.event = None

    def _run(self) -> None:
        try:
            self._function()
        except _Cancelled:
            pass
        except BaseException as error:
            self._error = error
        finally:
            self._suspended.release()
