"""The model file as a container: a tree of arrays in HDF5, with a version and a checksum.

HDF5 checksums its own structure from layout 1.8 on, except for the heap of variable-length
strings, so text is stored at a fixed length. The SHA-256 attribute covers the contents.
"""

import hashlib
import io
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ase_aff.errors import UnreadableInputError
from ase_aff.files import PathLike, atomic_write

# Nested dictionaries of arrays, numbers, strings and tuples of strings: groups and datasets.
Tree = dict[str, Any]

FORMAT_NAME = "ase-aff model"
FORMAT_VERSION = 3
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def stored_fields(record: Any) -> Tree:
    """Those of a dataclass that are not None."""
    return {one.name: value for one in fields(record) if (value := getattr(record, one.name)) is not None}


def write_tree(path: PathLike, tree: Tree, version: int = FORMAT_VERSION) -> None:
    """Write the tree; `path` is replaced only when the new file is complete."""
    arrays = _encoded(tree)
    # Built in memory, because HDF5 does not recover from a full disk.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v108", "v108"), track_order=True) as file:
        file.attrs["format"] = np.bytes_(FORMAT_NAME)
        file.attrs["format_version"] = version
        file.attrs["sha256"] = np.bytes_(_checksum(arrays))
        _write_group(file, arrays)
    with atomic_write(path) as scratch:
        scratch.write_bytes(image.getbuffer())


def read_tree(path: PathLike) -> Tree:
    """Read the tree back, in the order it was written, or say why the file cannot be trusted."""
    image = _read_bytes(Path(path))
    try:
        with h5py.File(io.BytesIO(image), "r") as file:
            _check_header(path, dict(file.attrs))
            checksum = _decoded(np.asarray(file.attrs["sha256"]))
            arrays = _read_group(file["/"].id)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
        cause = "it is truncated" if "truncated" in str(error) else "its structure is corrupted"
        raise damaged(path, cause) from error
    if _checksum(arrays) != checksum:
        raise damaged(path, "its contents do not match their checksum, so it is corrupted or was edited")
    return _decoded(arrays)


def damaged(path: PathLike, cause: str) -> UnreadableInputError:
    return UnreadableInputError(
        f"The model file {path} is damaged: {cause}. Copy it again from its source, or retrain."
    )


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            start = file.read(len(HDF5_SIGNATURE))
            if start == HDF5_SIGNATURE:
                return start + file.read()
    except FileNotFoundError:
        raise UnreadableInputError(
            f"The model file {path} does not exist. Check the path, or make a model with `ase-aff train`."
        ) from None
    except OSError as error:
        raise UnreadableInputError(
            f"Cannot read {path}: {error.strerror}. Give a readable .aff file."
        ) from error
    if HDF5_SIGNATURE.startswith(start):
        raise damaged(path, "it is truncated" if start else "it is empty")
    raise _foreign(path)


def _foreign(path: PathLike) -> UnreadableInputError:
    return UnreadableInputError(
        f"{path} is not an ase-aff model file. Give the .aff file that `ase-aff train` wrote."
    )


def _check_header(path: PathLike, attributes: dict[str, Any]) -> None:
    if not np.array_equal(attributes.get("format", b""), FORMAT_NAME.encode()):
        raise _foreign(path)
    version = int(attributes["format_version"])
    if version > FORMAT_VERSION:
        raise UnreadableInputError(
            f"{path} has format version {version}, which is newer than this ase-aff reads "
            f"(up to {FORMAT_VERSION}). Upgrade ase-aff."
        )


def _encoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _encoded(item) for name, item in value.items()}
    array = np.asarray(value, order="C")
    if array.dtype.kind == "U":
        return np.asarray(np.char.encode(array, "utf-8", "backslashreplace"))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"A model file cannot hold {value!r}")
    return array


def _decoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _decoded(item) for name, item in value.items()}
    if value.dtype.kind == "S":
        return tuple(text.decode() for text in value) if value.ndim else value.item().decode()
    return value if value.ndim else value.item()


def _checksum(arrays: Tree) -> str:
    digest = hashlib.sha256()

    def add(group: Tree, prefix: str) -> None:
        for name, item in sorted(group.items()):
            if isinstance(item, dict):
                add(item, f"{prefix}/{name}")
            else:
                digest.update(f"{prefix}/{name} {item.dtype.str} {item.shape}\n".encode())
                digest.update(item.tobytes())

    add(arrays, "")
    return digest.hexdigest()


def _write_group(group: h5py.Group, arrays: Tree) -> None:
    for name, item in arrays.items():
        if isinstance(item, dict):
            _write_group(group.create_group(name, track_order=True), item)
        else:
            group.create_dataset(name, data=item, track_times=False)


def _read_group(group: h5py.h5g.GroupID) -> Tree:
    """Through h5py's low-level interface, which is several times quicker on small datasets."""
    arrays: Tree = {}
    for name in group:
        item = h5py.h5o.open(group, name)
        if isinstance(item, h5py.h5g.GroupID):
            arrays[name.decode()] = _read_group(item)
        else:
            array = arrays[name.decode()] = np.empty(item.shape, item.dtype)
            item.read(h5py.h5s.ALL, h5py.h5s.ALL, array)
    return arrays
