"""Show progress on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

_LOG_EVERY_S = 10.0
"""The interval between lines of progress where there is no terminal to draw a bar on."""


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that is told the fraction done, from 0 to 1, and shows it."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(label, total=1.0)
            yield lambda fraction_done: bar.update(task, completed=fraction_done)
        return

    last_logged_s = time.monotonic()

    def log(fraction_done: float) -> None:
        nonlocal last_logged_s
        if time.monotonic() - last_logged_s >= _LOG_EVERY_S:
            last_logged_s = time.monotonic()
            console.print(f"{label}: {fraction_done:.0%}", markup=False, highlight=False)

    yield log
