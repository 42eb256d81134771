"""CVODE and LSODA with a compiled right-hand side: what a user who cares for speed would pick.

The two libraries are built from source on first use, into the benchmark's cache.
"""

import ctypes
import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from experiments.bench.case import Case
from experiments.bench.equations import Ensemble, Values
from experiments.bench.peers import grids, to_c
from experiments.bench.solvers import Candidate, Counts, Solver, Unavailable

HERE = Path(__file__).parent
_LIBRARIES = {"cvode": "-lsundials_cvode", "lsoda": "-llsoda"}
# Without a floor, `atol` is the share of `rtol` that mrijax takes by default.
_USUAL_FLOOR = 0.01


def build(candidate: Candidate, case: Case, ensemble: Ensemble) -> Solver:
    """CVODE is BDF with the analytic Jacobian. LSODA differences its own."""
    on_grid = case.name in grids.SOURCES
    if on_grid:
        source = grids.SOURCES[case.name]()
    else:
        source = to_c.translate(
            ensemble.f, np.asarray(ensemble.y0)[0], np.asarray(ensemble.args)[0]
        )
    library = _compile(candidate.library.lower(), source, case.cache / "peers")
    run = ctypes.CDLL(str(library)).run
    array = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
    run.argtypes = 3 * [ctypes.c_long] + 3 * [array] + 2 * [ctypes.c_double]
    run.restype = None
    floor = 1.0 if candidate.method == "atol = rtol" else ensemble.floor or _USUAL_FLOOR

    def solve(y0: Values, args: Values, ts: Values, tolerance: float) -> tuple[np.ndarray, Counts]:
        # A narrow band needs the species of each cell to lie together.
        starts = np.moveaxis(np.asarray(y0), 1, -1) if on_grid else np.asarray(y0)
        parameters = np.ascontiguousarray(args).reshape(len(starts), -1)
        times = np.ascontiguousarray(ts)
        ys = np.full((len(starts), len(times), *starts.shape[1:]), np.nan)
        ys[:, 0] = starts
        run(
            len(starts),
            len(times),
            parameters.shape[1],
            times,
            parameters,
            ys,
            tolerance,
            tolerance * floor,
        )
        return np.moveaxis(ys, -1, 2) if on_grid else ys, {}

    return solve


def _compile(peer: str, source: to_c.Source, prefix: Path) -> Path:
    """A shared library that holds the model and the peer's driver."""
    prefix = prefix.resolve()
    entries = ", ".join(f"{{{row}, {column}}}" for row, column in source.pattern)
    macros = {
        "SIZE": source.size,
        "NONZEROS": len(source.pattern),
        "ENTRIES": entries,
        "BAND": source.band,
    }
    lines = [
        "#include <math.h>",
        *(f"#define {name} {value}" for name, value in macros.items()),
        source.text,
        (HERE / f"{peer}.c").read_text(),
    ]
    text = "\n".join(lines)
    library = prefix / f"{peer}-{hashlib.sha256(text.encode()).hexdigest()[:16]}.so"
    if library.exists():
        return library
    _run([str(HERE / "build.sh"), peer, str(prefix)])
    compiler = ["gcc", "-O3", "-march=native", "-shared", "-fPIC", f"-I{prefix}/include"]
    linking = [
        f"-L{prefix}/lib",
        "-Wl,-rpath,$ORIGIN/lib",
        "-Wl,-Bsymbolic",
        _LIBRARIES[peer],
        "-lm",
    ]
    _run([*compiler, "-o", str(library), "-xc", "-", "-xnone", *linking], text)
    return library


def _run(command: list[str], text: str = "") -> None:
    environment = os.environ | {"PYTHON": sys.executable}
    try:
        subprocess.run(
            command, input=text, env=environment, text=True, capture_output=True, check=True
        )
    except OSError as error:
        raise Unavailable(f"{command[0]} cannot be run: {error}") from error
    except subprocess.CalledProcessError as error:
        last_lines = " ".join(error.stderr.strip().splitlines()[-3:])
        raise Unavailable(f"{Path(command[0]).name} failed: {last_lines}") from error
