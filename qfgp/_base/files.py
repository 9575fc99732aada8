"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from qfgp._base.errors import StorageError


@contextmanager
def replacing(path: str | os.PathLike[str], what: str) -> Iterator[BinaryIO]:
    """Yield a scratch file that replaces `path` once it is complete and on disk."""
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    scratch = target.parent / f".qfgp-{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            raise StorageError(f"Cannot write the {what} to {path}: it is not a file. Name one.")
        try:
            with scratch.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"Cannot write the {what} to {path}: {error.strerror or error}."
        ) from error
