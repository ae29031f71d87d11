"""The folder's copy of the table, stored as it was parsed, so that no later change to a reader can alter it."""

import datetime
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .. import upgrade
from ..files import newest, replace_file
from ..messages import Notes, Refusal, need
from ..reading.parquet import read_parquet
from ..reading.table import Table
from ..reading.text import Dialect
from ..settings import Settings, settings_content

TIMES: dict[str, Any] = {kind.__name__: kind for kind in (datetime.datetime, datetime.date, datetime.time)}


def parsed_content(table: Table) -> bytes:
    """Return the table as JSON, or a Parquet table in that format, which has its types."""
    if table.format == "parquet":
        need("pyarrow.parquet").write_table(table.rows, content := io.BytesIO())
        return content.getvalue()
    fields = vars(table) | {"notes": list(table.notes.left_out.items()), "broken": sorted(table.broken)}
    return json.dumps(fields, default=_time_as_list).encode()


def snapshot_content(parsed: bytes, keys: list[str]) -> bytes:
    np.savez(content := io.BytesIO(), parsed=np.frombuffer(parsed, np.uint8), keys=np.array(keys, "S"))
    return content.getvalue()


def read_snapshot(folder: Path, name: str, settings: Settings) -> tuple[Table, list[str] | None]:
    """Return the table, and its rows' keys if they are known. A copy of an earlier format is replaced."""
    path = newest(folder / name)
    try:
        with np.load(path) as file:
            parts, keys = {key: file[key].tobytes() for key in file}, file["keys"].astype(str).tolist()
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
        raise Refusal(f"{folder / name} is missing or damaged. Run `fit` again: the answers are kept.") from error
    if migrated := upgrade.table(parts, keys, settings):
        parts["parsed"], keys = parsed_content(migrated[0]), migrated[1]
        replace_file(newest(folder / "settings.json"), settings_content(settings, name))
        replace_file(path, snapshot_content(parts["parsed"], keys))
    return _table(parts["parsed"], settings.format), keys or None


def _table(parsed: bytes, format: str) -> Table:
    if format == "parquet":
        return read_parquet(parsed)
    fields = json.loads(parsed)
    if format == "xlsx":
        fields["rows"] = [[_time(*cell) if isinstance(cell, list) else cell for cell in row] for row in fields["rows"]]
    fields["notes"], fields["broken"] = Notes(left_out=dict(fields["notes"])), set(fields["broken"])
    fields["dialect"] = Dialect(*fields["dialect"])
    return Table(**fields)


def _time_as_list(cell: Any) -> list[Any]:
    """Times are a workbook's only cells that JSON lacks, and it has no lists to mistake them for."""
    return [type(cell).__name__, cell.total_seconds() if isinstance(cell, datetime.timedelta) else cell.isoformat()]


def _time(kind: str, value: Any) -> Any:
    return TIMES[kind].fromisoformat(value) if kind in TIMES else datetime.timedelta(seconds=value)
