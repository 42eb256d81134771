"""Keep measurements on disk, under a key of everything that they depend on."""

import json
import os
from dataclasses import asdict
from importlib import metadata, util
from pathlib import Path

from experiments.bench.candidate import Candidate, Task
from experiments.bench.case import CACHE, Case, digest
from experiments.bench.measure import Measurement
from experiments.bench.search import PER_DECADE, Run


class Store:
    """The measurements of one case on one device."""

    def __init__(self, case: Case, device: str) -> None:
        self.case, self.device = case, device

    def load(self, candidate: Candidate, task: Task) -> Measurement | None:
        """The last measurement with this case, device, JAX release and solver code."""
        path = self._path(candidate, task)
        return _read(path) if path.exists() else None

    def hint(self, candidate: Candidate, task: Task) -> Measurement | None:
        """That, or else the newest under any other conditions: a good place to start a search."""
        others = self._path(candidate, task).parent.glob("*.json")
        newest = max(others, key=os.path.getmtime, default=None)
        return self.load(candidate, task) or (_read(newest) if newest else None)

    def save(self, candidate: Candidate, task: Task, measurement: Measurement) -> None:
        """Replace the stored measurement."""
        path = self._path(candidate, task)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(asdict(measurement)))
        draft.replace(path)

    def _path(self, candidate: Candidate, task: Task) -> Path:
        folder = f"{self.case.workload}-{candidate.library}-{digest(candidate, task, PER_DECADE)}"
        code = _code_version(candidate.library)
        key = digest(self.case.fingerprint, self.case.target, self.device, code)
        return CACHE / "searches" / folder / f"{key}.json"


def _code_version(library: str) -> list[object]:
    if library == "MRIStep":
        return [metadata.version("sundials4py")]
    version: list[object] = [metadata.version("jaxlib"), os.environ.get("XLA_FLAGS")]
    if library == "Diffrax":
        return [*version, metadata.version("diffrax")]
    package = util.find_spec("mrijax")
    folders = (package.submodule_search_locations if package else None) or []
    sources = sorted(path for folder in folders for path in Path(folder).rglob("*.py"))
    return [*version, *(path.read_bytes() for path in sources)]


def _read(path: Path) -> Measurement:
    fields = json.loads(path.read_text())
    fields["runs"] = {int(index): Run(*run) for index, run in fields["runs"].items()}
    fields["timing"] = fields["timing"] and Run(*fields["timing"])
    return Measurement(**fields)
