"""Atomic output that never replaces a file which vecq-hw did not generate."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import os
import sys
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vecq_hw.errors import VecQError

MANIFEST = ".vecq-hw.json"
_MANIFEST_VERSION = 1
_UNNAMED = ""
_MAKEFILE = "Makefile"
#: No other file of a project refers to these by name.
_RENAMABLE = {_MAKEFILE, "CMakeLists.txt", "README.md", "library.json", "library.properties"}

StrPath = str | os.PathLike[str]


class SharedFolderWarning(UserWarning):
    """A project was generated beside another one, so plain `make` does not build it."""


def write_file(path: StrPath, content: str | bytes) -> None:
    """Write one file under the rules of `write_files`."""
    target = Path(path)
    write_files(target.parent, {target.name: content})


def write_files(folder: StrPath, files: Mapping[str, str | bytes], *, prune: bool = False) -> None:
    """Write `files` (relative name to content) into `folder`.

    A manifest in the folder holds the digest of each file written there. A file that is not
    listed, or was edited since, stops the call before anything changes. With `prune`, unedited
    files of an earlier pruning call that are no longer wanted are removed.
    """
    root = Path(folder)
    with _reporting(root), _locked(root):
        _write(root, _Manifest.read(root), _encoded(files), _UNNAMED if prune else None)


def write_project(folder: StrPath, name: str, files: Mapping[str, str | bytes]) -> Path:
    """Write or renew the project `name`, leave the folder's other projects whole, and give the
    path of its Makefile.

    Projects share the files that they have alike. Where only the build files and the README
    differ, this project's get its name as a prefix. Otherwise it goes into the subfolder `name`.
    """
    root, data = Path(folder), _encoded(files)
    with _reporting(root), _locked(root):
        manifest = _Manifest.read(root)
        manifest.adopt(name)
        taken = {
            file
            for file in manifest.files_of_others(name) & data.keys()
            if (root / file).exists() and manifest.files.get(file) != _sha256(data[file])
        }
        if taken <= _RENAMABLE:
            moved = {file: f"{name}.{file}" for file in taken}
            _write(root, manifest, {moved.get(file, file): c for file, c in data.items()}, name)
            makefile = root / moved.get(_MAKEFILE, _MAKEFILE)
        else:
            makefile = write_project(root / name, name, data)
            _write(root, manifest, {}, name)
    if makefile != root / _MAKEFILE:
        warnings.warn(
            f"{root} also holds a project of another name, which stays as it is. "
            f"The Makefile of {name!r} is {makefile}.",
            SharedFolderWarning,
            stacklevel=3,
        )
    return makefile


def remove_files(folder: StrPath, names: Iterable[str]) -> None:
    """Remove those of the named files that vecq-hw generated and nobody has edited."""
    root = Path(folder)
    with _reporting(root), _locked(root):
        digests = _Manifest.read(root).files
        for name in names:
            _remove_unedited(root, name, digests.get(name))


def npy_bytes(array: Any) -> bytes:
    """The content of an .npy file."""
    import numpy as np  # here, so that `--help` does not wait for it

    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    return buffer.getvalue()


def check_writable(*paths: StrPath) -> None:
    """Raise now what `write_file` would raise later, before long work is spent."""
    for path in map(Path, paths):
        with _reporting(path):
            _check(path, {_Manifest.read(path.parent).files.get(path.name)})
            parent = next(p for p in path.absolute().parents if p.exists())
            if not parent.is_dir() or not os.access(parent, os.W_OK):
                raise VecQError(f"Cannot write {path}: {parent} is not a writable folder.")


def cache_folder(*parts: str) -> Path:
    """A folder in the per-user cache, created if need be."""
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(os.environ.get("VECQ_HW_CACHE") or Path(base) / "vecq-hw").joinpath(*parts)
    with _reporting(folder):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    return folder


@contextlib.contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise VecQError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


@contextlib.contextmanager
def _locked(root: Path) -> Iterator[None]:
    """Make writers to one folder take turns, so that none drops another's manifest entries."""
    root.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            stack.callback(os.close, handle := os.open(root, os.O_RDONLY))
            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check(path: Path, ours: set[str | None]) -> None:
    if os.path.lexists(path) and not (path.is_file() and _digest(path) in ours):
        raise VecQError(
            f"{path} exists, and vecq-hw did not generate it or it was edited since. "
            "Move it away or choose another output path."
        )


def _remove_unedited(root: Path, name: str, digest: str | None) -> None:
    path = root / name
    if path.resolve().is_relative_to(root.resolve()) and path.is_file() and _digest(path) == digest:
        path.unlink()


@dataclass
class _Manifest:
    """The digest of each file that was written into a folder, and the files of each project."""

    files: dict[str, str]
    projects: dict[str, list[str]]

    @classmethod
    def read(cls, root: Path) -> _Manifest:
        path = root / MANIFEST
        if not path.is_file():
            return cls({}, {})
        try:
            content = json.loads(path.read_bytes())
            if content["version"] == _MANIFEST_VERSION:
                projects = dict(content.get("projects", {})) | {_UNNAMED: content["project"]}
                return cls(dict(content["files"]), {n: list(f) for n, f in projects.items()})
        except (ValueError, KeyError, TypeError):
            pass
        raise VecQError(
            f"{path} is damaged or from a newer vecq-hw. Remove it or choose another path."
        )

    def to_bytes(self) -> bytes:
        content = {
            "version": _MANIFEST_VERSION,
            "files": self.files,
            "project": self.projects.get(_UNNAMED, []),
            "projects": {n: files for n, files in self.projects.items() if files and n != _UNNAMED},
        }
        return json.dumps(content, indent=1, sort_keys=True).encode()

    def files_of_others(self, project: str) -> set[str]:
        return {file for name, files in self.projects.items() if name != project for file in files}

    def adopt(self, name: str) -> None:
        """A project that was stored without its name shows it in the names of its sources."""
        marks = (f"{name}.h", f"{name}_top.cpp", f"{name}_top.sv")
        if any(file in marks for file in self.projects.get(_UNNAMED, ())):
            self.projects[name] = self.projects.pop(_UNNAMED)


def _encoded(files: Mapping[str, str | bytes]) -> dict[str, bytes]:
    return {name: c.encode() if isinstance(c, str) else c for name, c in files.items()}


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _write(root: Path, manifest: _Manifest, data: dict[str, bytes], project: str | None) -> None:
    """If `data` is all of a `project`, that project's other files are removed."""
    digests = {name: _sha256(content) for name, content in data.items()}
    for name in data:
        _check(root / name, {manifest.files.get(name), digests[name]})
    stale = {}
    if project is not None:
        unwanted = {*manifest.projects.get(project, ())} - manifest.files_of_others(project)
        stale = {name: manifest.files.pop(name, None) for name in unwanted - data.keys()}
        manifest.projects[project] = sorted(data)
    manifest.files |= digests
    _replace_all({root / n: c for n, c in (data | {MANIFEST: manifest.to_bytes()}).items()})
    for name, digest in stale.items():
        _remove_unedited(root, name, digest)


def _replace_all(files: Mapping[Path, bytes]) -> None:
    """Stage every file before the first rename, so that a full disk changes nothing."""
    staged = {path: path.with_name(f".{uuid.uuid4().hex}.tmp") for path in files}
    try:
        for path, temporary in staged.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(files[path])
        try:
            _rename(staged)
        except KeyboardInterrupt:
            # A file without its entry in the manifest would pass for an edited one.
            _rename(staged)
            raise
    finally:
        for temporary in staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()


def _rename(staged: Mapping[Path, Path]) -> None:
    for path, temporary in staged.items():
        if temporary.exists():
            temporary.replace(path)
