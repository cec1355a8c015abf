"""Which device a job runs on, and its random numbers there."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from rcl_torch.errors import InputError
from rcl_torch.models.runtime import Runtime

HOST = torch.device("cpu")

SMALL_WORK = 10**8
"""Below this many multiplications in a step, launching its operations costs about as much as doing
them, so neither a GPU nor further threads can help much. It is reasoned, not measured on a GPU."""


def job_device(runtime: Runtime, work: float) -> torch.device:
    """This process's device, for a job whose every step takes `work` multiplications.

    The accelerator "auto" takes a GPU if there is one, unless the job is small and the runtime
    asks for no particular devices.
    """
    wanted, indices, present = runtime.accelerator, runtime.indices, _gpu()
    if wanted == "auto":
        small = work < SMALL_WORK and runtime.devices == 1
        wanted = "gpu" if indices or (present and not small) else "cpu"
    if wanted == "cpu":
        if indices:
            raise InputError(
                f"The trainer's devices={runtime.devices!r} names GPUs, but its accelerator is "
                "'cpu'. Change one of them."
            )
        return HOST
    if present is None or wanted not in ("gpu", present):
        raise InputError(
            f"The trainer cannot run here: torch finds no {wanted.upper()} device. Use trainer=cpu "
            "with devices=1, or install a build of torch for your GPU."
        )
    if indices and max(indices) >= _count(present):
        raise InputError(
            f"The trainer asks for GPU {max(indices)}, but torch finds {_count(present)}, numbered "
            "from 0. Change its devices."
        )
    if present == "cuda" and runtime.several:  # Lightning gives each process its own
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device(present, indices[0] if indices else 0)


def process_count(runtime: Runtime, device: torch.device) -> int:
    """The processes that share one fit, on this kind of device."""
    if runtime.indices:
        return len(runtime.indices) * runtime.num_nodes
    every = str(runtime.devices) in ("auto", "-1")
    return (_count(device.type) if every else int(str(runtime.devices))) * runtime.num_nodes


@contextmanager
def seeded(seed: int, device: torch.device = HOST) -> Iterator[None]:
    """Seed the host's and the device's generators, and put them back afterwards."""
    on_gpu = device.type in ("cuda", "mps")
    devices, kind = ([device.index], device.type) if on_gpu else ([], "cuda")
    with torch.random.fork_rng(devices, device_type=kind):
        reseed(seed, device)
        yield


def reseed(seed: int, device: torch.device) -> None:
    """Like `torch.manual_seed`, but other GPUs are left alone."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


def _gpu() -> str | None:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else None


def _count(kind: str) -> int:
    return torch.cuda.device_count() if kind == "cuda" else 1
