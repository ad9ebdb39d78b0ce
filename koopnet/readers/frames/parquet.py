"""Parquet files, through pyarrow."""

import io

from koopnet.errors import KoopnetError, require
from koopnet.readers.columns.sheet import Options, Sheet, damage_named
from koopnet.readers.frames.dataframe import frame_sheet

SIGNATURE = b"PAR1\x15"


def read_parquet(data: bytes, limit: int, source: str, options: Options) -> list[Sheet]:
    """A file whose columns may take `limit` bytes."""
    parquet = require("pyarrow.parquet", "parquet")
    with damage_named(source):
        file = parquet.ParquetFile(io.BytesIO(data))
        if 8 * file.metadata.num_rows * file.metadata.num_columns > limit:
            raise KoopnetError(f"{source} unpacks to an absurd size. If it is sound, pass it as a data frame")
        frame = file.read(use_pandas_metadata=True).flatten().to_pandas()
    sheet = frame_sheet(frame, source, options)
    sheet.keeps_empty = False
    return [sheet]
