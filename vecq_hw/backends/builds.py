"""The cache of builds. One is used again only if all that went into it is unchanged."""

from __future__ import annotations

import functools
import hashlib
import json
import os
import platform
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from vecq_hw._files import cache_folder

#: What a compiler reads from the environment to find headers, libraries and its own parts.
_SEARCH_PATHS = (
    "CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH", "COMPILER_PATH",
    "GCC_EXEC_PREFIX", "SDKROOT",
)  # fmt: skip
_HEADERS = "headers.json"


def tool_key(command: Sequence[str]) -> list[str]:
    """A command with its flags, the identity and version of its programs, and the platform."""
    # After a launcher such as ccache, the compiler is the second word.
    programs = [Path(path).resolve() for word in command[:2] if (path := shutil.which(word))]
    files = tuple(f"{p} {p.stat().st_size} {p.stat().st_mtime_ns}" for p in programs)
    paths = (f"{name}={os.environ.get(name, '')}" for name in _SEARCH_PATHS)
    version = _version(tuple(command[: len(programs)]), files)
    return [*command, *files, version, *paths, platform.machine(), *platform.libc_ver()]


@functools.cache
def _version(command: tuple[str, ...], files: tuple[str, ...]) -> str:
    """Asked again when the programs' `files` change."""
    try:
        done = subprocess.run(
            [*command, "--version"], stdin=subprocess.DEVNULL, capture_output=True, check=False
        )
    except OSError:  # the build will say so
        return ""
    return done.stdout.decode(errors="replace")


def cached(
    kind: str, files: Mapping[str, str | bytes], key: Sequence[str], build: Callable[[Path], object]
) -> Path:
    """The folder in which `build` has run on `files`, made once for each content and `key`.

    `build` has the compiler list what it read (-MD). If any of those headers has changed since,
    their new contents join the key.
    """
    data = {n: c.encode() if isinstance(c, str) else c for n, c in sorted(files.items())}
    digest = hashlib.sha256(repr([key, [(n, len(c)) for n, c in data.items()]]).encode())
    for content in data.values():
        digest.update(content)
    while (target := cache_folder(kind) / digest.hexdigest()[:32]).is_dir():
        try:
            then = json.loads((target / _HEADERS).read_bytes())
        except (OSError, ValueError):
            then = None
        if (now := _fingerprints(then or ())) == then:
            return target
        digest.update(repr(now).encode())
    _build_in(target, data, build)
    return target


def _build_in(target: Path, files: Mapping[str, bytes], build: Callable[[Path], object]) -> None:
    """A build runs in a folder of its own and is then renamed, so processes may race."""
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        staged = Path(scratch) / "build"
        for name, content in files.items():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).write_bytes(content)
        build(staged)
        (staged / _HEADERS).write_text(json.dumps(_fingerprints(_outside_files(staged))))
        try:
            staged.rename(target)
        except OSError:
            if not target.is_dir():
                raise


def _outside_files(folder: Path) -> list[str]:
    """From the compiler's lists, which are rules for make. Relative paths are the build's own."""
    text = " ".join(os.fsdecode(path.read_bytes()) for path in folder.glob("*.d"))
    words = re.findall(r"(?:\\[ #]|\S)+", text)
    paths = (re.sub(r"\\([ #])", r"\1", word).replace("$$", "$") for word in words)
    return sorted({path for path in paths if os.path.isabs(path)})


def _fingerprints(paths: Iterable[str]) -> dict[str, str | None]:
    def fingerprint(path: str) -> str | None:
        try:
            return hashlib.sha256(Path(path).read_bytes()).hexdigest()
        except OSError:
            return None

    return {path: fingerprint(path) for path in paths}
