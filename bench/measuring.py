"""What the benchmarks share: a clock that waits for the device, and tables."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import jdgpu as jd
from jdgpu_backends import backend_named, backend_of


def parser(description: str) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    arguments.add_argument("--backend", default="jax", choices=["numpy", "jax", "cupy"])
    return arguments


def start(backend: str, quiet: bool = True) -> None:
    """A script that fixes sizes itself is `quiet`, because their cautious estimates would warn."""
    warnings.simplefilter("ignore" if quiet else "always", jd.AccuracyWarning)
    if backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
    print(f"{backend} on {', '.join(backend_named(backend).devices())}\n")


def seconds(run: Callable[[], Any], budget: float = 0.6) -> float:
    """The least elapsed time of a warm call, with the device synchronised before the clock stops."""
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < budget:
        began = time.perf_counter()
        result = run()
        backend_of(result).synchronize(result)
        times.append(time.perf_counter() - began)
    return min(times[1:])


def on_device(parameters: np.ndarray, backend: str, dtype: Any = np.float64) -> list[Any]:
    """Each parameter as a column."""
    return [backend_named(backend).asarray(column[:, None].astype(dtype)) for column in parameters.T]


def compiled(price: Callable[..., Any], backend: str) -> Callable[..., Any]:
    """On JAX, as a user's loop would call it: under jit, where no error estimate is computed."""
    if backend != "jax":
        return price
    import jax

    return jax.jit(price)


def host(values: Any) -> np.ndarray:
    return backend_of(values).to_numpy(values)


def show(header: list[str], rows: Iterable[list[str]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def milliseconds(time: float) -> str:
    return f"{float(f'{1e3 * time:.3g}'):g}"
