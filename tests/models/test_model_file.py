import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdgpu as jd
from jdgpu.core.records import setting
from jdgpu.models.model_file import load_model, save_model

# Users keep such files. Never edit this text: every later release must read it.
VERSION_1 = """{
  "format": "jdgpu-model",
  "version": 1,
  "model": {
    "type": "Model",
    "jumps": {
      "type": "NIG",
      "alpha": [[15.0], [16.5]],
      "beta": -5.000000000000001,
      "delta": {"type": "array", "dtype": "float32", "shape": [2], "values": [0.5, 0.10000000149011612]}
    },
    "vol": {
      "type": "Heston", "v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.6, "rho": -0.7,
      "leverage": {"type": "LocalVol", "spots": [90.0, 110.0], "times": [1.0], "vols": [[1.1], [0.9]]}
    }
  },
  "market": {
    "type": "Market",
    "spot": 100.0,
    "rate": {"type": "Curve", "times": [0.5, 2.0], "zero_rates": [0.03, 0.035]},
    "dividend_yield": 0.01,
    "dividends": [[0.25, 1.5]]
  },
  "fit": {"rmse": 0.25, "converged": true}
}
"""
GRID = jd.LocalVol.from_grid([90, 110], [1.0], [[1.1], [0.9]])
MODEL = jd.Model(
    jd.NIG([[15], [16.5]], -5.000000000000001, np.float32([0.5, 0.1])),
    jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7, GRID),
)
MARKET = jd.Market(100, jd.Curve([0.5, 2], [0.03, 0.035]), 0.01, [(0.25, 1.5)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_version_1_opens(path, encoding):
    path.write_text(VERSION_1, encoding=encoding, newline="\r\n")
    file = load_model(path)
    assert (file.model, file.market, file.fit) == (MODEL, MARKET, {"rmse": 0.25, "converged": True})
    assert file.model.jumps.delta.dtype == np.float32


def test_version_1_is_what_is_written(path):
    save_model(path, MODEL, MARKET, fit={"rmse": np.float64(0.25), "converged": np.True_})
    assert json.loads(path.read_text()) == json.loads(VERSION_1)


@pytest.mark.parametrize(
    "law",
    [
        None,
        jd.NIG(15, -5, 0.5),
        jd.GH(-1.2, 15, -0.0, 5e-324),
        jd.Meixner(0.3, -1.2, 0.4),
        jd.Merton(0.5, -0.1, np.empty((0, 3))),
        jd.Kou(1, 0.3, 20, jnp.asarray([8.0, 9.0])),
        jd.VG(0.2, -0.1, np.float32(0.4)),
        jd.CGMY(0.1, 3, 9, 0.7),
    ],
    ids=lambda law: type(law).__name__,
)
def test_every_bit_comes_back(path, law):
    rng = np.random.default_rng(0)
    grid = jd.LocalVol.from_grid(np.cumsum(rng.random(4)), np.cumsum(rng.random(3)), rng.random((4, 3)))
    for vol in (rng.random(), rng.random((2, 1, 1)), grid, jd.Heston(*rng.random(5).tolist())):
        model = jd.Model(law, vol)._map(lambda owner, name, value: value * (1 + 1e-7 * rng.random()))
        save_model(path, model)
        file = load_model(path)
        assert (file.model, file.market, file.fit) == (model, None, {})
        bits = [[np.asarray(x).tobytes() for x in jax.tree.leaves(m)] for m in (model, file.model)]
        assert bits[0] == bits[1]


class Spike(jd.JumpLaw):
    size: float
    labels: tuple = setting(default=("a", 1))

    def strip(self, xp):
        return -xp.inf, xp.inf


def test_a_law_of_ones_own_is_found_by_name(path):
    save_model(path, jd.Model(Spike(0.1)))
    assert load_model(path).model == jd.Model(Spike(0.1))
    path.write_text(path.read_text().replace(Spike.__module__, "moved"))
    assert load_model(path).model == jd.Model(Spike(0.1))
    path.write_text(path.read_text().replace("Spike", "Gone"))
    with pytest.raises(jd.InputError, match=r"moved\.Gone.*import the module"):
        load_model(path)


def test_a_refused_model_leaves_the_earlier_file(path):
    path.write_text(VERSION_1)
    with pytest.raises(jd.InputError, match="from_grid"):
        save_model(path, jd.Model(vol=jd.LocalVol(lambda spot, t: 0.2)))
    with pytest.raises(jd.InputError, match="vol = -1"):
        save_model(path, jax.tree.map(lambda x: -1.0, jd.Model(vol=0.2)))
    with pytest.raises(jd.InputError, match="tracing"):
        jax.jit(lambda model: save_model(path, model))(jd.Model(vol=0.2))
    assert [file.read_text() for file in path.parent.iterdir()] == [VERSION_1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "version 3.*upgrade"),
        ('"version": 1', '"version": "x"', "whole number"),
        ("jdgpu-model", "other", "not a model file"),
        ("true}\n}", "tr", "damaged"),
        (VERSION_1, "", "damaged"),
        (VERSION_1, "[" * 100_000, "nested too deeply"),
        ('"dividend_yield"', '"dividend_yeild"', 'did you mean "dividend_yield"'),
        ('"kappa": 1.5, ', "", r'model\.vol lacks the field "kappa"'),
        ('"kappa": 1.5', '"kappa": 1.5, "kappa": 2', "twice"),
        ('"kappa": 1.5', '"kappa": "fast"', r"model\.vol\.kappa must be a number"),
        ('"kappa": 1.5', '"kappa": true', "must be a number"),
        ('"kappa": 1.5', '"kappa": null', "kappa must be a real number"),
        ('"rho": -0.7', '"rho": NaN', "rho = nan"),
        ("[[15.0], [16.5]]", "[[15.0], 16.5]", "rectangular"),
        ('"shape": [2]', '"shape": [3]', "does not fit"),
        ('"type": "Market",', "", 'market has no "type"'),
    ],
    ids=lambda text: text[:20],
)
def test_damage_is_named(path, old, new, message):
    path.write_text(VERSION_1.replace(old, new))
    with pytest.raises(jd.InputError, match=rf"model\.json: .*{message}"):
        load_model(path)


def test_a_missing_file_is_named(path):
    with pytest.raises(jd.InputError, match=r"model\.json: cannot be read"):
        load_model(path)
