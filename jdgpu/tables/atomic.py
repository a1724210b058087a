"""Replace a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jdgpu.core.errors import InputError


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only if the block ends without an error.

    An earlier file keeps its permissions, and a symbolic link keeps pointing at the new content.

    Raises
    ------
    InputError
        If the file cannot be written, for example on a full disk.
    """
    given = Path(path).expanduser()
    try:
        if given.exists() and not given.is_file():  # A pipe or device cannot be replaced.
            with given.open("wb") as file:
                yield file
            return
        target = Path(os.path.realpath(given))
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {given}: the file is read-only")
        draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {given}: {error.strerror or error}") from error
