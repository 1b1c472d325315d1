"""Keep Ctrl-C from the code that it would leave half done."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C until the `with` block ends.

    A terminal sends the signal to every process of a command. Threads and processes that are started in the
    block inherit its blocking and never get it, so they are left for this process to stop in good order.
    """
    # Python runs signal handlers only in the main thread, and only there can they be changed.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Starting this helper process unblocks the signal, so that must not happen later.
    resource_tracker.ensure_running()
    interrupted = threading.Event()
    # Blocking is not enough, since the system then gives the signal to any thread that was started earlier.
    previous_handler = signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
        signal.signal(signal.SIGINT, previous_handler)
        if interrupted.is_set():
            signal.raise_signal(signal.SIGINT)
