"""Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class CtrlC:
    """Counts each Ctrl-C as well as raising it, since a target may swallow the exception, or wrap it in another."""

    count = 0

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Only the main thread gets signals. One that is ignored, or handled outside Python, is left so."""
        before = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or before in (None, signal.SIG_IGN):
            yield
            return
        try:
            signal.signal(signal.SIGINT, self._hear)
            yield
        finally:
            signal.signal(signal.SIGINT, before)

    def is_first(self, error: BaseException) -> bool:
        """Return whether an exception comes of the first Ctrl-C."""
        if isinstance(error, KeyboardInterrupt):
            return self.count <= 1
        return self.count == 1 and isinstance(error, Exception)

    def _hear(self, *_: object) -> None:
        self.count += 1
        raise KeyboardInterrupt
