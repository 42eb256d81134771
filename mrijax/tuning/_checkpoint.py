"""The mesh search's progress, and the file that it survives a kill in."""

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import NamedTuple

FORMAT = "mrijax mesh search"
# Every version has the same fields. The number rises with each release whose solver takes other
# steps, so that a resumed search knows whether the solver may have changed the stored score.
VERSION = 4
# Gains are whole numbers of fiftieths, so that meshes meet exactly and survive a checkpoint.
DIVISIONS = 50
_REMEDY = "It has been left as it is: move it away to start afresh, or give another path."


class CheckpointError(ValueError):
    """A checkpoint is damaged, of an unknown version, or from another search."""


class MeshProgress(NamedTuple):
    """How far a search has come. Gains are counted in steps of the finest mesh."""

    level: int
    done: int  # Candidates of this level that have been judged.
    centre: list[int]
    best: list[int]
    objective: float
    solves: int


class Checkpoint(NamedTuple):
    """What a checkpoint holds."""

    version: int
    search: str  # the controller, the word "on", and the fingerprint of the suite
    progress: MeshProgress


def refusal(path: Path, reason: str) -> CheckpointError:
    """The error for a checkpoint that cannot be resumed."""
    return CheckpointError(f"The checkpoint {path} {reason}. {_REMEDY}")


def _digest(content: dict[str, object]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def load(path: Path) -> Checkpoint | None:
    """The content of the file, or None if there is no file yet."""
    try:
        stored = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (ValueError, OSError) as error:
        raise refusal(path, f"is damaged or cannot be read ({error})") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise refusal(path, "was not written by a mesh search")
    if stored.get("version") not in range(1, VERSION + 1):
        raise refusal(path, f"has format version {stored.get('version')!r}, not 1 to {VERSION}")
    if stored.pop("checksum", None) != _digest(stored):
        raise refusal(path, "is damaged: its checksum does not match")
    progress = MeshProgress(**stored["progress"])
    return Checkpoint(version=stored["version"], search=stored["search"], progress=progress)


def save(path: Path, search: str, progress: MeshProgress) -> None:
    """Replace the file in one step, so that a kill leaves the old version or the new."""
    content: dict[str, object] = {
        "format": FORMAT,
        "version": VERSION,
        "search": search,
        "progress": progress._asdict(),
    }
    path = path.resolve()  # A link stays a link.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("x") as file:
            if path.exists():
                shutil.copymode(path, draft)
            json.dump({**content, "checksum": _digest(content)}, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
