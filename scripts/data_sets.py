"""Where the tests and benchmarks find other people's data, and where each file comes from."""

import os
import tomllib
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

TOP = Path(__file__).resolve().parents[1]
HOST = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    address: str  # owner/repository/commit/path
    sha256: str


def data_folder() -> Path:
    """ASE_AFF_DATA; or else the full collection that CI has beside the checkout, or else data/."""
    if named := os.environ.get("ASE_AFF_DATA"):
        return Path(named).expanduser().resolve()
    beside = TOP.parent / "shared" / "data"
    return beside if beside.is_dir() else TOP / "data"


DATA = data_folder()
_TABLE = tomllib.loads((TOP / "scripts" / "data_sources.toml").read_text("utf-8"))
UNAVAILABLE: dict[str, str] = _TABLE["unavailable"]
CONVERTED: dict[str, list[float]] = _TABLE["converted"]
SOURCES = {
    name: Source(f"{repository['name']}/{repository['commit']}/{path}", sha256)
    for repository in _TABLE["repository"]
    for name, path, sha256 in repository["files"]
}


def why_missing(name: str) -> str | None:
    """What to tell someone whose data folder lacks this file; None if it is there."""
    if (DATA / name).exists():
        return None
    missing = f"{name} is not in {DATA}, the folder that ASE_AFF_DATA sets"
    if name in SOURCES or name in CONVERTED:
        return f"{missing}. `make data` fetches it."
    reason = next((why for pattern, why in UNAVAILABLE.items() if fnmatch(name, pattern)), "no known source")
    return f"{missing}. `make data` cannot supply it ({reason})."
