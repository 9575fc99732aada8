"""Parquet files, a batch of rows at a time."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from qfgp._base.errors import InputError
from qfgp._tables.header import clean
from qfgp._tables.sheet import Block, Sheet, check_size


def open_parquet(source: str, file: BinaryIO) -> Sheet:
    """Read the names and the size from the file's footer."""
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
    except (pa.ArrowException, OSError) as error:
        raise _damaged(source, error) from error
    names = [clean(name) for name in parquet.schema_arrow.names]
    check_size(source, parquet.metadata.num_rows, len(names))
    return Sheet(source, names, _blocks(source, parquet, len(names)))


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(f"{source} is a damaged Parquet file ({error}). Write it again.")


def _blocks(source: str, parquet: pyarrow.parquet.ParquetFile, width: int) -> Iterator[Block]:
    row = 1
    try:
        for batch in parquet.iter_batches(max(100, 2**19 // max(width, 1)), use_threads=False):
            yield Block(np.arange(row, row + len(batch)), [_plain(c) for c in batch.columns])
            row += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise _damaged(source, error) from error


def _plain(column: pa.Array) -> pa.Array:
    """Doubles for numbers, and text for all else."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_float64(kind):
        return column.cast(pa.float64(), safe=False)
    if not (pa.types.is_duration(kind) or pa.types.is_nested(kind)):
        try:
            text = column.cast(pa.string())
            # By way of text, a single-precision 0.1 stays 0.1.
            number = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
            return text.cast(pa.float64()) if number else text
        except pa.ArrowException:
            pass
    return pa.repeat(f"a value of type {kind}", len(column))
