"""Count what the host does to run a GPU program, from XLA's list of its steps, or thunks.

A launch is a kernel, a copy or a whole CUDA graph. A wait is the host stopping for a flag from the
device, to learn whether a loop goes on or which branch follows.
"""

import re
from collections import Counter
from typing import NamedTuple


class Thunk(NamedTuple):
    """A step. Its parts are a loop's condition and body, or its branches, in that order."""

    kind: str
    instruction: str  # of the optimised program
    parts: list[list["Thunk"]]


def read(dumps: dict[str, str]) -> list[Thunk]:
    """The program's steps, after XLA has gathered runs of them into CUDA graphs."""
    program = next(text for name, text in dumps.items() if name.endswith("after_optimizations"))
    instructions = dict(re.findall(r"%(\S+) = (.*)", program))
    named = re.findall(r'annotation: "(.*)"\s+thunk_id: (\d+)', dumps["thunk_metadata"])
    sources = {int(number): instructions.get(name, "") for name, number in named}
    sequence = dumps.get("thunk_sequence_after_thunk_passes") or dumps["thunk_sequence"]
    path = [(-1, Thunk("Program", "", [[]]))]
    for line in sequence.splitlines():
        step = re.match(r"( *)(\d+): k(\w+)", line)
        # A loop's condition comes first, and its heading has no indent.
        heading = re.fullmatch(r"( +)\w+:", line)
        if not (found := step or heading):
            continue
        while path[-1][0] >= len(found[1]):
            path.pop()
        parts = path[-1][1].parts
        if heading or not parts:
            parts.append([])
        if step:
            parts[-1].append(Thunk(step[3], sources.get(int(step[2]), ""), []))
            path.append((len(step[1]), parts[-1][-1]))
    return path[0][1].parts[0]


def tally(thunks: list[Thunk], trips: Counter[str], runs: int = 1) -> Counter[str]:
    """The launches and waits in so many runs of these steps."""
    total = Counter[str]()
    for kind, instruction, parts in thunks:
        labels = re.findall(r"label\d+", instruction)
        if kind == "While" and (known := re.search(r'trip_count":{"n":"(\d+)', instruction)):
            total += tally(parts[-1], trips, runs * int(known[1]))
        elif kind == "While":
            turns = trips[labels[-1]]
            total += tally(parts[0], trips, runs + turns) + tally(parts[-1], trips, turns)
            total["Waits"] += runs + turns
        elif kind == "Conditional":
            for i, branch in enumerate(parts):
                total += tally(branch, trips, trips[f"{labels[-1]}.{i}"])
            total["Waits"] += runs
        elif parts and kind != "CommandBuffer":
            total += tally(parts[0], trips, runs)
        elif kind != "AsyncDone":
            total["Launches"] += runs
    return total
