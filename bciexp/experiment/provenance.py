"""The code that an experiment ran with."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from bciexp.hashing import code_version, package_versions
from bciexp.version import __version__


def provenance() -> dict[str, Any]:
    versions = {"python": sys.version.split()[0], "bciexp": __version__, **package_versions()}
    return {"code_fingerprint": code_version(), "versions": versions, **_git_state()}


def _git_state() -> dict[str, Any]:
    """The commit of the working directory, or else of a checkout of bciexp, if there is one."""
    checkout = Path(__file__).parents[2]
    for folder in [Path.cwd(), *([checkout] if (checkout / ".git").exists() else [])]:
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        try:
            found = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=5)
        except (OSError, subprocess.TimeoutExpired):
            break
        if found.returncode == 0:
            commit, _, dirty = found.stdout.strip().partition("-")
            return {"git_commit": commit, "git_dirty": bool(dirty)}
    return {"git_commit": None, "git_dirty": None}
