"""Run by test_devices.py in processes of their own, since devices are fixed when JAX starts."""

import json
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

import mrijax
import tests.conftest  # noqa: F401
from mrijax._jax.plain import plain_xla
from tests.equations import linear

RATES = np.linspace(-1, -9, 7)
COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")


def run(rate, shared=-1.0):
    return linear((shared, rate), ts=(0, 0.5, 1))


def collectives_in_loops(program):
    """Of a compiled module's computations, those that a loop reaches and that communicate."""
    texts = {text.split()[0]: text for text in program.split("\n\n") if text.strip()}
    reached = set(re.findall(r"(?:body|condition)=(%[\w.-]+)", program))
    assert reached or "mrijax_kernel" in program  # A kernel holds its loops, and cannot talk.
    waiting = list(reached)
    while waiting:
        called = set(re.findall(r"%[\w.-]+", texts[waiting.pop()])) & texts.keys()
        waiting += called - reached
        reached |= called
    return [name for name in reached if COLLECTIVES.search(texts[name])]


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)

    def loss(shared):
        return mrijax.ensemble(run, in_axes=(0, None))(RATES, shared).y_final.sum()

    def plain_loss(shared):
        return mrijax.ensemble(lambda x, s: jnp.where(x < -3, x * s, s), (0, None))(RATES, shared)

    mesh = jax.make_mesh(
        (2,), ("members",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2]
    )
    specs = {
        "mesh": mesh,
        "in_specs": PartitionSpec("members"),
        "out_specs": PartitionSpec("members"),
    }

    def sharded_loss(shared):
        ys = jax.shard_map(jax.vmap(lambda rate: run(rate, shared).ys), **specs)(RATES[:6])
        return ys[:, -1].sum(), ys

    shared = jnp.array(-1.0)
    ours = jax.jit(jax.grad(loss)).lower(shared).compile()
    with plain_xla(True):
        users = jax.jit(jax.grad(sharded_loss, has_aux=True)).lower(shared).compile()
    return {
        "ys": mrijax.ensemble(run)(RATES).ys.tolist(),
        "gradient": float(ours(shared)),
        "plain gradient": float(jax.grad(lambda x: plain_loss(x).sum())(shared)),
        "sharded gradient": float(users(shared)[0]),
        "sharded ys": users(shared)[1].tolist(),
        "collectives": [
            *collectives_in_loops(ours.as_text()),
            *collectives_in_loops(users.as_text()),
        ],
    }


def one_of_two_hosts(port, index):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    solutions = mrijax.ensemble(run)(RATES)
    return {"ys": solutions.ys.tolist(), "devices": jax.device_count(), "text": str(solutions)}


if __name__ == "__main__":
    print(json.dumps(one_of_two_hosts(*sys.argv[1:]) if sys.argv[1:] else four_devices()))
