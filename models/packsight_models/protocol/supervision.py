"""End with the process that started this one, however that ends."""

import os
import signal
import threading


def die_with_supervisor() -> None:
    """Kill this process group as soon as the supervisor is gone.

    The supervisor holds our standard input open, so the input ends even if it is killed outright.
    """

    def wait_for_end_of_input() -> None:
        while os.read(0, 1):
            pass
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=wait_for_end_of_input, daemon=True).start()
