"""The container of the files that the library stores in a format of its own.

It is a ZIP archive, readable by ``numpy.load``: arrays as ``.npy`` members with no pickles, and a
``header.json`` that names the kind of file and its format version. ZIP's checksums catch damage.
"""

import io
import json
import math
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fermiac._version import __version__

PathLike = str | os.PathLike[str]
_HEADER = "header.json"


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: Mapping[str, NDArray[Any]]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Replace a file all at once: whatever happens, it is the old one or the whole new one."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)!r}: its folder does not exist")
    try:
        with open(draft, "xb") as file:
            with suppress(FileNotFoundError):
                os.chmod(draft, stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    # The new name survives a power cut only once its folder is on disk. Windows has no such call.
    with suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write(path: PathLike, kind: str, version: int, archive: Archive) -> None:
    import zipfile

    header = {"kind": kind, "format": version, "fermiac": __version__, **archive.header}
    text = json.dumps(header)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as members:
        members.writestr(_HEADER, text)
        for name, array in archive.arrays.items():
            with members.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def _as_array(data: bytes) -> NDArray[Any]:
    """Parse a member, trusting no size that it states."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufMm" or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array's size or type is wrong")
    flat = np.frombuffer(data, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if by_columns else "C")


def damaged(path: PathLike, kind: str, cause: object) -> ValueError:
    return ValueError(f"{os.fspath(path)!r} is truncated, damaged or not a saved {kind}: {cause}")


def read(path: PathLike, kind: str, newest: int) -> Archive:
    """Read a whole file of some kind, in any format version up to `newest`."""
    import zipfile

    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                if any(each.compress_type for each in members.infolist()):
                    raise ValueError("it is compressed")
                header = json.loads(members.read(_HEADER))
                if header["kind"] != kind:
                    raise ValueError(f"it holds a {header['kind']!r}")
                if header["format"] in range(1, newest + 1):
                    names = [name for name in members.namelist() if name.endswith(".npy")]
                    return Archive(header, {n[:-4]: _as_array(members.read(n)) for n in names})
                version, writer = header["format"], header["fermiac"]
        except (
            zipfile.BadZipFile, EOFError, OSError, KeyError, TypeError, ValueError,
            RuntimeError,
        ) as error:  # fmt: skip
            raise damaged(path, kind, error) from None
    raise ValueError(
        f"{os.fspath(path)!r} has format version {version!r}, from fermiac {writer}, but fermiac "
        f"{__version__} reads versions up to {newest}; upgrade fermiac"
    )
