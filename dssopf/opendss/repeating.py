"""Do something at intervals while the calling thread waits for the engine."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

EVERY_S = 0.5


@contextmanager
def repeating(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` every half second in a thread, which has ended when the block has."""
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(EVERY_S):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
