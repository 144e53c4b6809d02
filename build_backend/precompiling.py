"""The build backend: that of setuptools, but a wheel also gets the machine code that `fdbsde warm` makes.

The code serves where Python, numba, llvmlite, numpy and the processor are those of the build, as after an install
from source. Anywhere else it is ignored. An editable install gets none, since the first edit would outdate it.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403  The other hooks.

# Neither is imported by a solve.
_NOT_NEEDED = ("matplotlib", "sympy")


def _wanted() -> bool:
    return os.environ.get("FDBSDE_PRECOMPILE") != "0"


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    needed = build_meta.get_requires_for_build_wheel(config_settings)
    if not _wanted():
        return needed
    dependencies = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    return [*needed, "wheel", *(each for each in dependencies if not each.startswith(_NOT_NEEDED))]


def build_wheel(wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None) -> str:
    name = build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)
    if _wanted():
        try:
            _add_machine_code(Path(wheel_directory, name).resolve())
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"fdbsde: the wheel has no machine code, so the first run will compile ({error})", file=sys.stderr)
    return name


def _add_machine_code(wheel: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        contents = Path(scratch, "contents")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(contents)
        # Byte code makes each process start sooner, but must stay out of the wheel.
        settings = {"FDBSDE_CACHE_DIR": str(contents / "fdbsde" / "compiled"), "PYTHONPYCACHEPREFIX": scratch}
        environment = {**os.environ, **settings, "PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run([sys.executable, "-m", "fdbsde", "warm"], cwd=contents, env=environment, check=True)
        subprocess.run([sys.executable, "-m", "wheel", "pack", contents, "--dest-dir", wheel.parent], check=True)
