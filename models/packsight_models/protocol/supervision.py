"""End with the process that started this one, however that ends."""

import os
import signal
import threading


def die_with_supervisor() -> None:
    """The supervisor holds standard input open. If it is killed outright, this whole group goes too."""

    def watch() -> None:
        while os.read(0, 1):
            pass
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
