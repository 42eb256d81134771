"""Random programs of nested loops and branches give in a kernel what they give in NumPy.

The kernel updates arrays where they lie, fuses loops and reuses memory. A fault in any of those
shows only in some shapes of program, which are hard to think of.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mrijax._batching import layouts
from mrijax._batching.member import call_per_member
from mrijax._kernel.graph import parts
from mrijax._kernel.targets import cpu

pytest.importorskip("llvmlite")

ARRAYS = 4  # in the state of a program
MEMBERS = 5
# As scalars, in whole vectors, with a vector left over, and with a last axis that is too short.
SHAPES = [(2, 3), (3, 16), (5, 16), (3, 27), (10, 9), (30, 3)]


def with_row(xp, x, i, row):
    if xp is jnp:
        return lax.dynamic_update_index_in_dim(x, row, i, axis=0)
    return np.concatenate([x[:i], row[None], x[i + 1 :]])


def with_more_in_column(xp, x, j, column):
    if xp is jnp:
        return x.at[:, j].add(column)
    return x + column[:, None] * (np.arange(x.shape[1]) == j)


# Each makes an array from two others and an integer, and keeps its entries near 1.
OPERATIONS = [
    lambda xp, a, b, k: a,
    lambda xp, a, b, k: 0.5 * a + 0.4 * b,
    lambda xp, a, b, k: xp.sin(a + xp.asarray(k % 3, float)) * xp.cos(b),
    lambda xp, a, b, k: xp.where(k % 2 == 0, a, b),
    lambda xp, a, b, k: 0.5 * (a[::-1] + b),
    lambda xp, a, b, k: 0.5 * (xp.roll(a, 1, axis=1) - b),
    lambda xp, a, b, k: xp.stack([*b[1:2], *(0.5 * a[:-1])]) if len(a) < 6 else a[:, ::-1],
    lambda xp, a, b, k: xp.concatenate([a[1:], 0.9 * b[:1]]),
    lambda xp, a, b, k: a.T.reshape(a.shape),
    lambda xp, a, b, k: 0.5 * (a + b[k % len(b)][None]),
    lambda xp, a, b, k: 0.5 * a + b.mean(axis=1, keepdims=True) - b.mean(),
    lambda xp, a, b, k: xp.cumsum(a, axis=1) / a.shape[1],
    lambda xp, a, b, k: xp.tanh(a @ b.T) @ b / len(b),
    lambda xp, a, b, k: with_row(xp, a, k % len(a), 0.5 * (a[0] + b[(k + 1) % len(b)])),
    lambda xp, a, b, k: with_row(xp, a, k % len(a), b[0]),
    lambda xp, a, b, k: with_more_in_column(xp, a, k % a.shape[1], 0.1 * xp.sin(b[:, 0])),
    lambda xp, a, b, k: xp.zeros_like(a) + 0.1 * xp.asarray(k % 4, float),
]


def operate(operation, target, sources, xp, state, k):
    state = list(state)
    state[target] = operation(xp, *(state[i] for i in sources), k)
    return state


def permute(order, xp, state, k):
    return [state[i] for i in order]


def in_turn(statements, xp, state, k):
    for statement in statements:
        state = statement(xp, state, k)
    return state


def branch(ways, salt, xp, state, k):
    which = (k + salt) % len(ways)
    if xp is np:
        return ways[which](xp, state, k // 2)
    return lax.switch(which, [partial(way, xp, state, k // 2) for way in ways])


def loop(body, turns, xp, state, k):
    """With no number of turns given, each member has its own, which may be zero."""
    turns = turns or k % 3
    if xp is jnp:
        return lax.fori_loop(0, turns, lambda i, now: body(xp, now, k + i), state)
    for i in range(turns):
        state = body(xp, state, k + i)
    return state


def on_some(statement, kept, xp, state, k):
    """Only some of a statement's results are kept, so its operands may still be needed."""
    new = statement(xp, state, k)
    return [x if is_kept else old for x, old, is_kept in zip(new, state, kept, strict=True)]


def with_temporary(maker, reader, xp, state, k):
    """The last array is replaced by a result of one statement, for the time of another."""
    temporary = maker(xp, state, k)[0]
    return [*reader(xp, [*state[:-1], temporary], k)[:-1], state[-1]]


def random_operation(rng, target):
    operation = OPERATIONS[rng.integers(len(OPERATIONS))]
    sources = [(target, ARRAYS - 1), (target, rng.integers(ARRAYS)), rng.integers(ARRAYS, size=2)]
    return partial(operate, operation, target, sources[rng.integers(3)])


def random_branch(rng, depth):
    ways = [random_block(rng, depth - 1, shortest=0) for _ in range(rng.integers(2, 4))]
    if rng.random() < 0.5:
        ways = [partial(in_turn, [way, random_operation(rng, target=0)]) for way in ways]
    return partial(branch, ways, int(rng.integers(3)))


def random_loop(rng, depth):
    # A kernel spells out a loop of two turns, and keeps one of seventeen.
    turns = [None, None, 2, 17 if depth == 1 else None][rng.integers(4)]
    return partial(loop, random_block(rng, depth - 1, shortest=3), turns)


def random_statement(rng, depth):
    kind = rng.random()
    if kind < 0.05:
        return partial(permute, rng.permutation(ARRAYS))
    if kind < 0.5 or not depth:
        return random_operation(rng, target=rng.integers(ARRAYS - 1))
    first, second = ([random_branch, random_loop][i](rng, depth) for i in rng.integers(2, size=2))
    if kind < 0.8:
        return partial(with_temporary, first, second)
    return partial(on_some, first, rng.random(ARRAYS) < 0.7)


def random_block(rng, depth, shortest):
    length = rng.integers(shortest, shortest + 4)
    return partial(in_turn, [random_statement(rng, depth) for _ in range(length)])


def assert_agrees_with_numpy(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    program = random_block(rng, depth=2, shortest=3)
    arrays = list(rng.uniform(-1, 1, (ARRAYS, MEMBERS, *SHAPES[rng.integers(len(SHAPES))])))
    integers = rng.integers(100, size=MEMBERS)
    # The first array is shared by the members, and so starts out with no lanes.
    arrays[0] = arrays[0][0]
    in_axes = [None] + [0] * (ARRAYS - 1)
    monkeypatch.setattr(cpu, "across_members", lambda *_: seed % 2 == 0)
    monkeypatch.setattr(parts, "LONGEST_PART", [100, 2000][rng.integers(2)])

    def member(state, k):
        return call_per_member(lambda: program(jnp, state, k))

    found = jax.jit(jax.vmap(member, (in_axes, 0), axis_name=layouts.Kernel()))(arrays, integers)
    for i, k in enumerate(integers):
        expected = program(np, [arrays[0], *(x[i] for x in arrays[1:])], k)
        own = np.array(found)[:, i]
        np.testing.assert_allclose(own, expected, atol=1e-9, err_msg=f"seed {seed}")


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 50), marks=pytest.mark.exhaustive)], ids=str
)
def test_random_programs(seeds, monkeypatch):
    for seed in seeds:
        assert_agrees_with_numpy(seed, monkeypatch)
