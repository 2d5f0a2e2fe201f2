"""Running the elastix programs."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from atlasfusion.errors import InputError
from atlasfusion.parallel import stop_if_abandoned

_POLL_SECONDS = 0.1
_SILENT_SECONDS = 120


class ElastixError(Exception):
    """elastix crashed, hung or refused. The message is the reason."""


@dataclass(frozen=True)
class Elastix:
    program: Path
    version: str

    def run(self, folder: Path, arguments: Sequence[str], program: str = "elastix") -> None:
        """Run `program` in `folder`. Arguments name files by relative paths, which keeps them plain ASCII."""
        executable = self.program if program == "elastix" else self.program.with_stem(program)
        # One thread, since the sums of several would round differently from run to run.
        _run([str(executable), *arguments, "-out", ".", "-threads", "1"], folder)


def find_elastix() -> Elastix | None:
    """The program that `ATLASFUSION_ELASTIX` names, else the one on PATH, else None."""
    named = os.environ.get("ATLASFUSION_ELASTIX")
    found = shutil.which(named or "elastix")
    if named and not found:
        raise InputError(named, "ATLASFUSION_ELASTIX names no program", "Correct that variable, or unset it")
    return _describe(Path(found).absolute()) if found else None


@cache
def _describe(program: Path) -> Elastix:
    try:
        version = _run([str(program), "--version"], None).partition("version:")[2].split()[0]
    except (ElastixError, IndexError):
        version = "unknown"
    return Elastix(program, version)


def _run(command: list[str], folder: Path | None) -> str:
    """Its output comes through a pipe, so that elastix ends at its next line if this process is killed."""
    environment = os.environ | json.loads(os.environ.get("ATLASFUSION_ELASTIX_ENV") or "{}")
    try:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            creationflags=subprocess.CREATE_NO_WINDOW if sys.platform == "win32" else 0,
        )
    except OSError as error:
        raise ElastixError(f"{command[0]} does not start: {error.strerror}") from error
    with process:
        try:
            output = _wait(process, folder).decode(errors="replace")
        finally:
            process.kill()
    if process.returncode:
        lines = [line.strip() for line in output.splitlines() if "ERROR" in line or "Description:" in line]
        raise ElastixError(f"elastix ended with code {process.returncode}" + (f": {lines[0]}" if lines else ""))
    return output


def _wait(process: "subprocess.Popen[bytes]", folder: Path | None) -> bytes:
    """A long registration is fine while elastix keeps writing its log; one that falls silent has hung."""
    patience = float(os.environ.get("ATLASFUSION_ELASTIX_TIMEOUT") or _SILENT_SECONDS)
    written, deadline = 0, time.monotonic() + patience
    while True:
        try:
            return process.communicate(timeout=_POLL_SECONDS)[0]
        except subprocess.TimeoutExpired:
            stop_if_abandoned()
        size = sum(log.stat().st_size for log in folder.glob("*.log")) if folder else 0
        if size != written:
            written, deadline = size, time.monotonic() + patience
        if time.monotonic() > deadline:
            raise ElastixError(f"elastix did nothing for {patience:g} seconds")
