"""What programs can see of the package, as plain data.

Run against a release, this writes the files that the tests beside it hold later releases to.
"""

import dataclasses
import inspect
import json
import shlex
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.cli import main

HERE = Path(__file__).parent
NIG, MARKET = jd.NIG(15, -5, 0.5), jd.Market(100, 0.05, 0.02)
FLAGS = "price --format csv --spot 100 --strike 100 --maturity 1"
COMMANDS = [
    f"{FLAGS} --vol 0.2",
    f"{FLAGS} --jumps nig:alpha=10,15,beta=-5,delta=0.5 --kind call,put --greeks",
    f"{FLAGS} --vol 0.2,0.3 --rate 0,0.05 --dividend_yield 0,0.01 --lower 80,85 --rebate 0,1 --knock in",
    f"{FLAGS} --vol heston:v0=0.04,0.09,kappa=2,theta=0.04,xi=0.3,rho=-0.7 --style digital --cash 1,2",
]


def shown(default):
    return repr(default).partition(" at 0x")[0]


def signature(function):
    """The name, kind and default of each argument."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def described(thing, is_built_by_users=True):
    if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return {}
    found = {"signature": signature(thing)} if is_built_by_users else {}
    if inspect.isclass(thing):
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        public = {name: getattr(thing, name) for name in dir(thing) if not name.startswith("_")}
        found["fields"] = fields
        found["attributes"] = sorted({*public, *fields})
        found["methods"] = {name: signature(x) for name, x in public.items() if inspect.isfunction(x)}
    return found


def public_names():
    return {
        f"{module.__name__}.{name}": described(getattr(module, name))
        for module in (jd, jd.linalg)
        for name in module.__all__
    }


def small_fit():
    strikes = np.array([90.0, 100.0, 110.0])
    table = pd.DataFrame({"kind": "call", "strike": strikes, "maturity": 1.0})
    table["price"] = jd.price(jd.European("call", strikes, 1.0), jd.Model(vol=0.2), MARKET)
    return jd.calibrate(jd.read_quotes(table), jd.Model(vol=0.3), MARKET)


def results():
    """The classes that are handed back, and not exported."""
    call = jd.European("call", 100, 1.0), jd.Model(NIG), MARKET
    found = {
        "solve": jd.solve(*call),
        "greeks": jd.greeks(*call),
        "calibrate": small_fit(),
        "load_model": jd.load_model(HERE / "models" / "nig.json"),
    }
    return {name: described(type(result), is_built_by_users=False) for name, result in found.items()}


def flags():
    commands = {name: main.get_command(None, name) for name in main.list_commands(None)}
    return {
        name: {
            spelling: {
                "takes_value": not getattr(each, "is_flag", False),
                "required": each.required,
                "choices": sorted(each.type.choices) if isinstance(each.type, click.Choice) else None,
            }
            for each in command.get_params(click.Context(command))
            for spelling in (*each.opts, *each.secondary_opts)
        }
        for name, command in (commands | {"jdgpu": main}).items()
    }


def columns():
    found = {
        line: CliRunner().invoke(main, shlex.split(line)).stdout.splitlines()[0].split(",")
        for line in COMMANDS
    }
    book = pd.DataFrame({"id": [1, 2], "kind": "put", "strike": [100, -1], "maturity": 1, "price": 0})
    with warnings.catch_warnings(action="ignore"):
        priced = jd.price_book(
            book, jd.Model(NIG), MARKET, scenarios=pd.DataFrame({"spot": [90, 110]}), greeks=True
        )
    return found | {"price_book": list(priced.columns)}


def saved_models():
    grid = jd.LocalVol.from_grid([80, 100, 120], [0, 1], [[0.3, 0.28], [0.22, 0.21], [0.18, 0.19]])
    leverage = jd.LocalVol.from_grid([80, 120], [0, 0.5, 1], [[1.1, 1.1, 1.05], [0.9, 0.95, 1.0]])
    curves = jd.Market(100, jd.Curve([0.25, 2], [0.03, 0.035]), jd.Curve([1], [0.01]))
    laws = [
        NIG,
        jd.GH(-1.2, 15, -5, 0.5),
        jd.Meixner(0.3, -0.5, 1.2),
        jd.Merton(0.5, -0.1, 0.15),
        jd.Kou(1, 0.3, 25, 10),
        jd.VG(0.12, -0.14, 0.2),
        jd.CGMY(1, 5, 10, 0.5),
    ]
    return {type(law).__name__.lower(): (jd.Model(law, 0.1), MARKET) for law in laws} | {
        "no_market": (jd.Model(vol=1 / 3), None),
        "heston": (jd.Model(NIG, jd.Heston(0.04, 2, 0.05, 0.3, -0.7)), MARKET),
        "leverage": (jd.Model(vol=jd.Heston(0.04, 2, 0.05, 0.3, -0.7, leverage)), MARKET),
        "local_vol": (jd.Model(vol=grid), MARKET),
        "curves": (jd.Model(NIG), curves),
        "dividends": (jd.Model(vol=0.2), jd.Market(100, 0.05, dividends=[(0.25, 1.5), (0.75, 1.6)])),
        "batched": (jd.Model(jd.NIG([[12.0], [15.0]], -5, [0.4, 0.5, 0.6])), jd.Market([95, 100, 105])),
        "float32": (jd.Model(vol=np.array([0.1, 0.2], np.float32)), MARKET),
    }


def priced(file):
    return jd.solve(jd.European("put", 95, 0.5), file.model, file.market or MARKET)


def record():
    for name, (model, market) in saved_models().items():
        jd.save_model(HERE / "models" / f"{name}.json", model, market)
    small_fit().save(HERE / "models" / "fit.json")
    prices = {}
    for path in sorted((HERE / "models").glob("*.json")):
        solution = priced(jd.load_model(path))
        prices[path.stem] = {"value": solution.value.tolist(), "tol": solution.plan.tol}
    parts = {"names": public_names(), "results": results(), "flags": flags(), "columns": columns()}
    blocks = [
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
        + "\n}"
        for part, items in (parts | {"prices": prices}).items()
    ]
    (HERE / "released.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    record()
