"""A study's random numbers: fixed by its seed, and without effect on the user's generators."""

import pickle
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

# The generators belong to the process, so threads take turns with them.
_TURN = threading.RLock()


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators for the block, and give the user's own state back after it."""
    cpu = device.type == "cpu"
    devices, kind = ([], "cpu") if cpu else ([device], device.type)
    with _TURN, torch.random.fork_rng(devices, device_type=kind):
        torch.default_generator.manual_seed(seed)
        if not cpu:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


@contextmanager
def all_seeded(seed: int, device: torch.device) -> Iterator[None]:
    """As ``seeded``, with the global generators of Python and NumPy too."""
    with seeded(seed, device):
        python, numpy = random.getstate(), np.random.get_state()
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)


def generator_states() -> tuple[bytes, bytes]:
    """That of torch on the CPU, and those of Python and NumPy together."""
    others = pickle.dumps((random.getstate(), np.random.get_state()))
    return torch.get_rng_state().numpy().tobytes(), others
