"""Named arrays and a JSON header in one `.npz` file, with a format version and no pickle."""

import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import PathLike, atomic, check_format

Arrays = dict[str, NDArray[Any]]


def save_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the `arrays`, with the `header` as JSON, whole or not at all."""
    with atomic(path) as partial, open(partial, "wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load_archive(
    path: PathLike, kind: str, newest: int, max_megabytes: int
) -> tuple[dict[str, Any], Arrays]:
    """Read the header and the arrays of a file of that `kind`, in a format up to `newest`."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > max_megabytes * 1e6:
                raise ValueError(f"it is larger than the limit of {max_megabytes} MB")
            arrays = {
                member.filename.removesuffix(".npy"): np.lib.format.read_array(archive.open(member))
                for member in members
            }
        header = json.loads(str(arrays.pop("header", "{}")))
        if not isinstance(header, dict) or header.get("kind") != kind:
            raise ValueError("its header is missing, or names something else")
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror or error}") from None
    except Exception as error:  # zipfile, zlib and NumPy each fail in their own ways
        raise InputError(f"{path} is damaged, or is no {kind} file: {error}") from None
    check_format(path, header, newest)
    return header, arrays


def under(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays whose names begin with `prefix`, by the rest of their names."""
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }
