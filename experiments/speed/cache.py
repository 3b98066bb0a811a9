"""What the benchmark keeps between runs, in the user's cache folder. It is safe to delete."""

import hashlib
import json
import os
from pathlib import Path

import joblib

FOLDER = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "faithful-sa-benchmark"

# A cached function is run again when its own code changes. A reference that is stale for another
# reason cannot pass unseen, since every contender then misses it.
cached = joblib.Memory(FOLDER, verbose=0).cache


def _path(key: object) -> Path:
    return FOLDER / "shortlists" / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.json"


def shortlist(key: object) -> list[int] | None:
    """Return the settings that were close to the fastest when this contender was last screened."""
    return json.loads(_path(key).read_text()) if _path(key).exists() else None


def keep_shortlist(key: object, settings: list[int]) -> None:
    _path(key).parent.mkdir(parents=True, exist_ok=True)
    _path(key).write_text(json.dumps(settings))
