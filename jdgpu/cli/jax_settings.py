"""What the command asks of JAX, and the library never does: float64, and compiled programs kept on disk."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

_VARIABLE = "JDGPU_CACHE_DIR"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
MOST_CACHED_BYTES = 2**30


def _configure(name: str, value: bool | int | str) -> None:
    """JAX reads variables on import: a run that never needs it pays nothing, and workers inherit them."""
    os.environ[name.upper()] = str(value)
    if (jax := sys.modules.get("jax")) is not None:
        jax.config.update(name, value)


def _can_hold_files(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def cache_folder() -> Path | None:
    given = os.environ.get(_VARIABLE, "")
    if given.lower() in ("off", "0", "false", "no", "none"):
        return None
    if given:
        if _can_hold_files(folder := Path(os.path.expanduser(given)).absolute()):
            return folder
        warnings.warn(
            f"{_VARIABLE} = {given} is no folder that can be written, so nothing is kept", stacklevel=2
        )
        return None
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):  # the user looks after that one
        return None
    caches = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    )
    folder = Path(caches, "jdgpu", "jax")
    return folder if folder.is_absolute() and _can_hold_files(folder) else None


def trim(folder: Path) -> None:
    """Drop the programs that were used least recently. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        programs = sorted(
            ((path.stat(), path) for path in folder.glob("jit_*-cache")), key=lambda x: -x[0].st_atime
        )
        kept = 0
        for status, path in programs:
            if (kept := kept + status.st_size) > MOST_CACHED_BYTES:
                path.unlink()


@contextlib.contextmanager
def for_a_command() -> Iterator[None]:
    _configure("jax_enable_x64", True)
    if (folder := cache_folder()) is not None:
        _configure("jax_compilation_cache_dir", str(folder))
    # JAX would keep only the slow ones, but a run has many short compilations.
    if os.environ.get("JAX_COMPILATION_CACHE_DIR") and _LEAST_SECONDS.upper() not in os.environ:
        _configure(_LEAST_SECONDS, 0)
    yield
    if folder is not None and "jax" in sys.modules:
        trim(folder)
