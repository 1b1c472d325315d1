"""Keep Dash callbacks off the event loop."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any


def run_in_thread(callback: Callable[..., Any]) -> Callable[..., Coroutine[Any, Any, Any]]:
    """Make a callback run in a worker thread.

    Dash would run it on the event loop, which the API shares, and so hold up every vehicle's upload.
    """

    async def threaded_callback(*arguments: Any) -> Any:
        return await asyncio.to_thread(callback, *arguments)

    return threaded_callback
