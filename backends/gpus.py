"""Sharing a machine's NVIDIA GPUs among processes, without starting a library that takes their memory."""

import os
import subprocess

_USABLE_PERCENT = 75
"""What JAX takes of a GPU that it has to itself. The rest is for the driver, and for FFT and solver plans."""
_LISTING_SECONDS = 30


def visible() -> list[str]:
    """Name the GPUs that this process may use, as CUDA_VISIBLE_DEVICES does."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            listed = subprocess.check_output(command, text=True, timeout=_LISTING_SECONDS)
        except (OSError, subprocess.SubprocessError):
            return []
    return [name for name in listed.replace(",", " ").split() if name != "-1"]


def environment(process: int, processes: int, gpus: list[str]) -> dict[str, str]:
    """The variables that give a process one GPU, and its share of the memory if others have it too.

    JAX then takes memory as it needs it. A setting that the user has made of either kind is left alone.
    """
    defaults = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if gpus and (sharers := len(range(process % len(gpus), processes, len(gpus)))) > 1:
        percent = _USABLE_PERCENT / sharers
        defaults |= {
            "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{percent / 100:g}",
            "CUPY_GPU_MEMORY_LIMIT": f"{percent:g}%",
        }
    own = {"CUDA_VISIBLE_DEVICES": gpus[process % len(gpus)]} if gpus else {}
    return {name: os.environ.get(name, value) for name, value in defaults.items()} | own
