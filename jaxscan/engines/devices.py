"""The hardware that JAX can see."""

import functools
import os
import warnings
from pathlib import Path
from typing import Any

import jax

from jaxscan.errors import JaxscanWarning

_NVIDIA = Path("/proc/driver/nvidia/gpus")


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def accelerators() -> list[Any]:
    return [device for device in jax.local_devices() if is_accelerator(device)]


def lanes_for(points: int) -> int | None:
    """On an accelerator, the most lanes that a scan of this size should get: one of three sizes, as each is compiled.

    The largest is a thread for every slot of a big card. Smaller scans would spend their time on padding.
    """
    if not accelerators():
        return None
    return 2**10 if points <= 2**12 else 2**14 if points <= 2**17 else 2**18


def memory(device: Any) -> int:
    """The bytes that JAX may use on the device, or a cautious guess."""
    return (device.memory_stats() or {}).get("bytes_limit", 2**31)


@functools.cache
def mention_idle_card() -> None:
    if not os.environ.get("JAX_PLATFORMS") and _NVIDIA.is_dir() and any(_NVIDIA.iterdir()):
        message = "This machine has an NVIDIA card, but JAX can't use it. Install jaxscan with the extra [cuda]."
        warnings.warn(message, JaxscanWarning, stacklevel=2)
