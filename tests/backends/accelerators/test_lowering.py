"""Prices and gradients lower for CUDA and for TPU. Nothing is compiled, so no device is needed."""

import re
import warnings

import jax
import jax.extend
import numpy as np
import pytest
from cases import CONTRACTS, HESTON, LAWS, PATHS, PIECES

import jdgpu as jd
from jdgpu_backends import backend_named

SURFACE = jd.LocalVol.from_grid([80, 120], [0, 1], [[0.25, 0.2], [0.15, 0.18]])
CASES = {
    "fourier": ("fourier", "digital", jd.Model(LAWS["gh"], HESTON)),
    "fft": ("fft", "european", jd.Model(LAWS["cgmy"], SURFACE)),
    "graded": ("graded", "continuous", jd.Model(LAWS["kou"], 0.1)),
    "matrix": ("matrix", "dated", jd.Model(LAWS["nig"], 0.1)),
    "banded": ("banded", "european", jd.Model(LAWS["meixner"], 0.1)),
    "boundary": ("boundary", "american", jd.Model(vol=0.2)),
    "heston": ("fft", "american", jd.Model(LAWS["merton"], HESTON)),
    "asian": ("returns", "asian", jd.Model(LAWS["nig"], 0.1)),
    "lookback": ("returns", "lookback", jd.Model(LAWS["nig"], 0.1)),
    "autocallable in pieces": ("fft", "autocallable", PIECES),
}
LIBRARY_CALLS = re.compile(
    r"cu(solver|blas|sparse)?_\w+|Eigh|Qr|LuDecomposition|ProductOfElementaryHouseholderReflectors"
)


def assert_single_precision(text):
    """JAX writes a Python float as an f64 constant. It may be passed on and rounded, and no more."""
    assert "complex<f64>" not in text
    wide = [line for line in text.splitlines() if "f64>" in line]
    assert {shape for line in wide for shape in re.findall(r"tensor<(\w*)f64>", line)} <= {"", "1x"}
    operations = {re.match(r'\s*(?:%.*? = )?"?([\w.]+)', line)[1] for line in wide}
    assert operations <= {"stablehlo.constant", "stablehlo.convert", "call", "func.call", "func.func"}
    assert not [line for line in wide if re.search(r"stablehlo.convert.*-> tensor<\w*f64>", line)]


@pytest.mark.parametrize(
    ("case", "dtype", "platforms", "x64"),
    [
        *((case, np.float32, ["cuda", "tpu"], True) for case in CASES),
        ("graded", np.float64, ["cuda"], True),
        ("graded", np.float32, ["tpu"], False),
    ],
)
def test_prices_and_gradients_lower(case, dtype, platforms, x64):
    method, contract, model = CASES[case]
    market = jd.Market(100, [0.03, 0.05])
    inputs = jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype), ((CONTRACTS | PATHS)[contract], model, market)
    )
    plan = jd.plan(*inputs) if method == "fourier" else jd.Plan(method, 1e-4, 49, 4, fixed=("nodes", "steps"))

    def prices_and_gradients(inputs):
        prices, pull_back = jax.vjp(lambda inputs: jd.price(*inputs, method=plan), inputs)
        return prices, jax.tree.leaves(pull_back(prices))

    def program(*leaves):
        return prices_and_gradients(jax.tree.unflatten(jax.tree.structure(inputs), leaves))

    with jax.enable_x64(x64):  # x64 makes any stray constant a float64
        exported = jax.export.export(jax.jit(program), platforms=platforms)(*jax.tree.leaves(inputs))
    text = exported.mlir_module()

    assert {result.dtype for result in exported.out_avals} == {np.dtype(dtype)}
    assert exported.out_avals[0].shape == (2,)
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not {name for name in calls if not LIBRARY_CALLS.fullmatch(name)}
    assert not {name for name in calls if "svd" in name}  # it would take one matrix at a time
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or method not in ("graded", "matrix")
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
    if dtype == np.float32:
        assert_single_precision(text)
    assert x64 or "f64>" not in text


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Programs that were traced for the other kind of device must not be reused."""
    monkeypatch.setattr(type(backend_named("jax")), "waits_to_branch", lambda self: True)
    jax.clear_caches()
    yield
    jax.clear_caches()


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        if "branches_platforms" not in equation.params:  # that choice is made while lowering
            yield equation.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def test_on_a_gpu_no_time_loop_reads_a_flag_back(as_on_a_gpu):
    """XLA on a GPU copies the flag of each branch, and of each loop with no fixed length, to the host."""
    option, market = jd.American("put", 100, 0.5), jd.Market(100, 0.05, dividends=[(0.3, 2.0)])
    plan = jd.Plan("fft", 1e-3, 65, 4, fixed=("nodes",))
    for model in (jd.Model(LAWS["nig"], SURFACE), jd.Model(LAWS["merton"], HESTON)):
        price = jax.jit(lambda model: jd.price(option, model, market, method=plan))
        used = set(primitives(price.trace(model).jaxpr))
        assert "scan" in used and not used & {"cond", "while"}
    with warnings.catch_warnings(action="ignore"):
        assert price(model) == pytest.approx(jd.price(option, model, market, method=plan), abs=1e-9)
