"""Keep the error found at each tolerance on disk, so that a search is made once. Never a time."""

import json
import os
from importlib import metadata, util
from pathlib import Path

from experiments.bench.candidate import Candidate
from experiments.bench.case import CACHE, Case, digest
from experiments.bench.search import PER_DECADE, index_of, loosest

_PACKAGES = {"Diffrax": "diffrax", "MRIStep": "sundials4py"}


class Store:
    """The errors of one candidate on one case, or on a sample of its members.

    Schedule, device and JAX release change an error only by rounding, so they share an entry. The
    error that a table shows is always that of the timed runs.
    """

    def __init__(self, case: Case, candidate: Candidate, sample: int | None = None) -> None:
        settings = digest(candidate.options, candidate.gradient, PER_DECADE)
        folder = CACHE / "errors" / f"{case.workload}-{candidate.library}-{settings}"
        self.path = folder / f"{digest(case.fingerprint, sample, _code(candidate.library))}.json"
        self.target = case.target

    def load(self) -> dict[int, float]:
        """Errors by grid index, if this very code has met this very case."""
        return _read(self.path) if self.path.exists() else {}

    def hint(self) -> int | None:
        """Where to start a search: the last result, from another seed or version if need be."""
        newest = sorted(self.path.parent.glob("*.json"), key=os.path.getmtime)[-1:]
        found = (loosest(errors, self.target) for errors in (self.load(), *map(_read, newest)))
        return next(filter(None, found), None)

    def start(self, guess: int | None = None) -> int:
        """The hint, or else `guess`, or else a tolerance equal to the target."""
        return self.hint() or guess or index_of(self.target)

    def save(self, errors: dict[int, float]) -> None:
        """Replace the entry, in one step since another run may be reading it."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(errors))
        draft.replace(self.path)


def _code(library: str) -> list[object]:
    adapter = Path(__file__).with_name(f"with_{library.lower()}.py").read_bytes()
    if library in _PACKAGES:
        return [adapter, metadata.version(_PACKAGES[library])]
    package = util.find_spec("mrijax")
    folders = (package.submodule_search_locations if package else None) or []
    sources = sorted(path for folder in folders for path in Path(folder).rglob("*.py"))
    return [adapter, *(path.read_bytes() for path in sources)]


def _read(path: Path) -> dict[int, float]:
    return {int(index): error for index, error in json.loads(path.read_text()).items()}
