"""Say on stderr what a slow command is doing."""

import sys
import time
from threading import Event, Thread
from typing import Self

QUIET_S = 2.0  # a command that ends sooner shows nothing
REFRESH_S = 0.25
LOG_EVERY_S = 10  # where stderr is no terminal, and each showing is a line
_ERASE = "\r\x1b[K"


class Progress:
    """Set `stage` as the work goes on, and print results only after the `with` block."""

    def __init__(self, stage: str) -> None:
        self.stage = stage
        self._done, self._thread = Event(), Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _show(self) -> None:
        started_s = time.monotonic()
        if self._done.wait(QUIET_S) or not sys.stderr:
            return
        on_terminal, logged = sys.stderr.isatty(), None
        while not self._done.is_set():
            stage, elapsed_s = self.stage, time.monotonic() - started_s
            text = f"{stage}... {elapsed_s:.0f} s"
            if on_terminal:
                print(_ERASE + text, end="", file=sys.stderr, flush=True)
            elif logged != (logged := (stage, elapsed_s // LOG_EVERY_S)):
                print(text, file=sys.stderr, flush=True)
            self._done.wait(REFRESH_S)
        if on_terminal:
            print(_ERASE, end="", file=sys.stderr, flush=True)
