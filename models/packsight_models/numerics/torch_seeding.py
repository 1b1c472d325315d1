"""Run torch so that a training can be repeated, and leave the caller's settings as they were."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# torch has one random generator and one exporter for all threads.
_TORCH_LOCK = threading.RLock()


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch, and run it on one thread, until the block ends.

    Our networks are so small that more threads would only wait for each other.
    """
    with _TORCH_LOCK, torch.random.fork_rng(devices=[]):
        previous_thread_count = torch.get_num_threads()
        torch.set_num_threads(1)
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            torch.set_num_threads(previous_thread_count)
