"""Run by test_devices.py in fresh processes: `devices_program.py CASES OUTPUT [PORT PROCESS_ID]`."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jdgpu as jd

if len(sys.argv) > 3:
    address = f"127.0.0.1:{sys.argv[3]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[4]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def results(option, model, market, method, differentiate):
    def total(model):
        return jd.price(option, model, market, method=method).sum()

    if not differentiate:
        prices = jd.price(option, model, market, method=method, backend="jax")
        return {"values": [np.asarray(prices)], "devices": len(prices.sharding.device_set)}
    compiled = jax.jit(jax.grad(total)).lower(model).compile()
    gradients = jax.tree.leaves(compiled(model))
    return {
        "values": [np.asarray(leaf) for leaf in gradients],
        "devices": len(gradients[0].sharding.device_set),
        "program": compiled.as_text(),
    }


cases = pickle.loads(Path(sys.argv[1]).read_bytes())
Path(sys.argv[2]).write_bytes(pickle.dumps({name: results(*case) for name, case in cases.items()}))
