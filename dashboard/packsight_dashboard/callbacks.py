"""How the dashboard's callbacks are run."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any


def off_the_loop(callback: Callable[..., Any]) -> Callable[..., Coroutine[Any, Any, Any]]:
    """Dash would run it on the event loop, where it would hold up every vehicle's upload."""

    async def in_thread(*arguments: Any) -> Any:
        return await asyncio.to_thread(callback, *arguments)

    return in_thread
