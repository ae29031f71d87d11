"""Parquet: one file or a folder of shards, and the class names that Hugging Face keeps in the schema."""

import contextlib
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ..messages import Notes, Refusal, counted, listed, need
from .limits import MOST_ROWS, MOST_SHARD_BYTES, MOST_SHARD_VALUES, MOST_SHARDS, check_bytes, check_limit
from .records import as_json
from .table import Table

FEWER_SHARDS = "Put fewer shards in the folder."


def read_parquet(content: bytes) -> Table:
    with _reading("The file"):
        arrow = need("pyarrow.parquet").ParquetFile(need("pyarrow").BufferReader(content)).read()
    return Table("parquet", arrow.column_names, arrow)


def join_shards(folder: Path, shards: list[Path], notes: Notes) -> bytes:
    """Return the content of one Parquet file with the rows of all the `shards`, which are paths from `folder`."""
    _check_sizes([folder / shard for shard in shards])
    shards = sorted(shards, key=lambda shard: re.sub(r"\d+", lambda number: number[0].zfill(20), shard.as_posix()))
    arrow, tables, size = need("pyarrow"), list[Any](), 0
    # Hugging Face names a shard train-00000-of-00002.parquet, or train/0000.parquet, and Spark part-0-*.parquet.
    splits = [
        re.sub(r"(^|/)part-\d[^/]*$|[-_/]?\d+(-of-\d+.*)?$", "", shard.with_suffix("").as_posix()) for shard in shards
    ]
    several_splits = len(set(splits)) > 1 and not any("=" in str(shard.parent) for shard in shards)
    for shard, split in zip(shards, splits, strict=True):
        with _reading(str(folder / shard)):
            table = need("pyarrow.parquet").ParquetFile(folder / shard).read()
        size += table.nbytes  # a footer counts a repeated text only once
        check_bytes(size, MOST_SHARD_BYTES, "for a folder of shards, unpacked", FEWER_SHARDS)
        # Spark and pandas move a column into folders that are named like label=cat.
        moved = dict(unquote(part).split("=", 1) for part in shard.parent.parts if "=" in part)
        for name, value in (moved | ({"split": split.rpartition("/")[2]} if several_splits else {})).items():
            if name not in table.column_names:
                cell = None if value == "__HIVE_DEFAULT_PARTITION__" else value
                table = table.append_column(name, arrow.array([cell] * len(table), arrow.string()))
        if tables and _class_names(table) != _class_names(tables[0]):
            raise Refusal(f"The shards must number their classes alike, but {shards[0]} and {shard} do not.")
        tables.append(table)
    try:
        whole = arrow.concat_tables(tables, promote_options="permissive")
    except arrow.ArrowException as error:
        raise Refusal(f"The shards in {folder} must have columns of the same types: {error}") from error
    notes.facts.append(f"Joined {counted(len(shards), 'shard')}: {listed(shard.as_posix() for shard in shards)}.")
    if several_splits:
        notes.facts.append("The column 'split' tells them apart. To fit one split, put its shards in their own folder.")
    return _content(whole)


def class_names(table: Table, column: str) -> list[str]:
    """Return the names of the class numbers in a column, if the file has them."""
    if table.format != "parquet":
        return []
    return _class_names(table.rows).get(table.names[table.find_column(column)], [])


def write_parquet(table: Table, added: dict[str, list[Any]]) -> bytes:
    whole = table.rows
    if table.format != "parquet":
        whole = need("pyarrow").table([_array(table.cells(at)) for at in range(len(table.names))], names=table.names)
    for name, values in added.items():
        whole = whole.append_column(name, _array(values))
    return _content(whole)


def _check_sizes(shards: list[Path]) -> None:
    """The footers alone tell how much the shards hold."""
    check_limit(len(shards), MOST_SHARDS, "{} shards", FEWER_SHARDS)
    rows = size = values = 0
    for shard in shards:
        with _reading(str(shard)):
            footer = need("pyarrow.parquet").read_metadata(shard)
        groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
        rows, size = rows + footer.num_rows, size + sum(group.total_byte_size for group in groups)
        values += sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
        check_limit(rows, MOST_ROWS, "{} rows for a folder of shards", FEWER_SHARDS)
        check_limit(values, MOST_SHARD_VALUES, "{} values for a folder of shards", FEWER_SHARDS)
        check_bytes(size, MOST_SHARD_BYTES, "for a folder of shards, unpacked", FEWER_SHARDS)


def _class_names(arrow: Any) -> dict[str, list[str]]:
    found = {}
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError, IndexError):
        for column, feature in json.loads(arrow.schema.metadata[b"huggingface"])["info"]["features"].items():
            feature = feature[0] if isinstance(feature, list) else feature.get("feature", feature)  # a list of labels
            if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
                found[column] = [str(name) for name in feature["names"]]
    return found


def _array(cells: list[Any]) -> Any:
    """A Parquet column has one type, so a column of several kinds becomes text."""
    arrow = need("pyarrow")
    with contextlib.suppress(arrow.ArrowException, OverflowError, UnicodeError, TypeError):
        if "struct<>" not in str((array := arrow.array(cells)).type):  # Parquet cannot hold an empty object
            return array
    texts = (cell if isinstance(cell, str | None) else as_json(cell) for cell in cells)
    return arrow.array([text and text.encode(errors="replace").decode() for text in texts], arrow.string())


def _content(arrow: Any) -> bytes:
    content = io.BytesIO()
    need("pyarrow.parquet").write_table(arrow, content)
    return content.getvalue()


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, NotImplementedError) as error:
        raise Refusal(f"{name} is not Parquet, or is damaged: {error}") from error
