"""The three large models at their default sizes, as loops in C.

Each comes with CVODE's fastest linear solver for it: a band on a line or a ring, GMRES on a plane.
"""

from pathlib import Path

import numpy as np

from experiments.bench.peers.to_c import Source


def _text(name: str) -> str:
    return Path(__file__).with_name(f"{name}.c").read_text()


def _blocks(cells: int, species: int) -> list[tuple[int, int]]:
    return [
        (species * cell + row, species * cell + column)
        for cell in range(cells)
        for row in range(species)
        for column in range(species)
    ]


def reactor() -> Source:
    size = 3 * 256
    neighbours = [(i, (i + shift) % size) for i in range(size) for shift in (-3, 3)]
    return Source(_text("reactor"), size, pattern=_blocks(256, 3) + neighbours, band=3)


def brusselator_line() -> Source:
    size = 2 * 500
    neighbours = [entry for i in range(size - 2) for entry in ((i, i + 2), (i + 2, i))]
    return Source(_text("brusselator_line"), size, pattern=_blocks(500, 2) + neighbours, band=2)


def brusselator_plane() -> Source:
    x, z = np.meshgrid(np.arange(32) / 32, np.arange(32) / 32, indexing="ij")
    spot = 5.0 * ((x - 0.3) ** 2 + (z - 0.6) ** 2 <= 0.01)
    values = ", ".join(map(str, spot.ravel()))
    text = f"static const double spot[] = {{{values}}};\n{_text('brusselator_plane')}"
    return Source(text, size=2 * spot.size)


SOURCES = {
    "reactor": reactor,
    "reactor_whole": reactor,
    "brusselator_line": brusselator_line,
    "brusselator_plane": brusselator_plane,
}
