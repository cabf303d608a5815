"""Seeds the random numbers of a study, and leaves the user's generators as they were."""

import pickle
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

# The generators belong to the process, so threads take turns with them.
_GENERATOR_LOCK = threading.RLock()


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators for the block, and restore their states after it."""
    cpu = device.type == "cpu"
    with _GENERATOR_LOCK, torch.random.fork_rng([] if cpu else [device], device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if not cpu:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


@contextmanager
def all_seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of torch, Python and NumPy for the block, and restore them."""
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
    """Return the state of torch's CPU generator, and the joint state of Python's and NumPy's."""
    others = pickle.dumps((random.getstate(), np.random.get_state()))
    return torch.get_rng_state().numpy().tobytes(), others
