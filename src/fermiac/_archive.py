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
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import as_count, as_path
from fermiac._runtime import require_memory
from fermiac._version import __version__

if TYPE_CHECKING:
    from zipfile import ZipFile

PathLike = str | os.PathLike[str]
_HEADER = "header.json"


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: Mapping[str, NDArray[Any]]


def as_file_name(name: str, path: Any) -> str:
    """The name of a file that need not exist, but is no folder, pipe or device."""
    text = as_path(name, path)
    if os.path.isdir(text):
        raise IsADirectoryError(f"{name} must name a file, but {text!r} is a folder")
    if not text or "\0" in text or (os.path.exists(text) and not os.path.isfile(text)):
        raise ValueError(f"{name} must name a regular file, got {text!r}")
    return text


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Replace a file all at once: whatever happens, it is the old one or the whole new one."""
    target = Path(os.path.realpath(as_file_name("path", path)))
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot write the path {os.fspath(path)!r}: its folder does not exist"
        )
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


def _check_members(archive: "ZipFile", file: BinaryIO) -> None:
    """No checksum covers the directory, so it may hide members, or claim any size for them."""
    members, n_bytes = archive.infolist(), file.seek(0, os.SEEK_END)
    if any(each.compress_type for each in members):
        raise ValueError("it is compressed")
    if sum(max(each.file_size, each.compress_size) for each in members) > n_bytes:
        raise ValueError("its members claim more bytes than it has")
    if not all(each.filename.endswith((".npy", _HEADER)) for each in members):
        raise ValueError("it has a member of another kind")
    # The file's last record counts the members, which zipfile does not check.
    file.seek(-12 - len(archive.comment), os.SEEK_END)
    if int.from_bytes(file.read(2), "little") != min(len(members), 0xFFFF):
        raise ValueError("some of its members are missing")


def read(path: PathLike, kind: str, newest: int) -> Archive:
    """Read a whole file of some kind, in any format version up to `newest`."""
    import zipfile
    from tokenize import TokenError

    if not os.path.exists(path := as_file_name("path", path)):
        raise FileNotFoundError(f"there is no file at the path {path!r}")
    require_memory(os.path.getsize(path) / 8, f"the file {path!r}")
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                _check_members(members, file)
                header = json.loads(members.read(_HEADER))
                if header["kind"] != kind:
                    raise ValueError(f"it holds a {header['kind']!r}")
                if (version := as_count("its format", header["format"])) <= newest:
                    names = [name for name in members.namelist() if name.endswith(".npy")]
                    return Archive(header, {n[:-4]: _as_array(members.read(n)) for n in names})
                writer = header["fermiac"]
        except (
            zipfile.BadZipFile, EOFError, OSError, LookupError, TypeError, ValueError,
            RuntimeError, OverflowError, SyntaxError, TokenError,
        ) as error:  # fmt: skip
            raise damaged(path, kind, error) from None
    raise ValueError(
        f"{path!r} has format version {version!r}, from fermiac {writer}, but fermiac "
        f"{__version__} reads versions up to {newest}; upgrade fermiac"
    )
