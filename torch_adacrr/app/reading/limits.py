"""The sizes past which a file is refused. A small packed file can unpack to more than any memory holds."""

from ..messages import Refusal

MIB = 2**20
# For a gzipped file, a workbook and a JSON array.
MOST_UNPACKED_BYTES = 256 * MIB
MOST_ROWS = 5_000_000
MOST_CELLS = 20_000_000
# For a folder of Parquet shards.
MOST_SHARDS, MOST_SHARD_BYTES, MOST_SHARD_VALUES = 10_000, 2048 * MIB, 500_000_000
# These cost only their own row.
MOST_TEXT_CHARACTERS, MOST_LABEL_CHARACTERS = 100_000, 200


def check_limit(found: int, most: int, what: str, way_out: str) -> None:
    """Refuse a file that has more than `most` of something. `what` has a place for the limit, as in "{} rows"."""
    if found > most:
        raise Refusal(f"The data is over the limit of {what.format(f'{most:,}')}. {way_out}")


def check_bytes(found: int, most: int, what: str, way_out: str) -> None:
    check_limit(-(-found // MIB), most // MIB, f"{{}} MiB {what}", way_out)


def odd_rows_allowed(rows: int) -> int:
    """A few odd rows are slips. More than this are a sign that the file is not being read as it was meant."""
    return max(1, rows // 100)
