"""How pictures lie in folders: which folder names the class, and which file a table's cell means."""

import os
import re
from collections import Counter, defaultdict
from pathlib import Path, PurePosixPath
from typing import Any

from ..messages import Notes, counted, listed, quoted
from .cells import as_id, is_blank
from .delimited import write_lines
from .limits import MOST_ROWS, check_limit
from .pictures import SUFFIXES
from .table import Table

SPLIT = re.compile(r"(.*[-_ ])?(train(ing)?|val(id|idation)?|dev|eval|test(ing)?|pred|holdout)([-_ ].*|\d+|set)?", re.I)


def files_under(folder: Path, skip: Path | None = None) -> list[Path]:
    """Return the files as paths from `folder`, in order. Hidden ones and those under `skip` are passed over."""
    files, skipped = list[Path](), skip and skip.resolve()
    for root, folders, names in os.walk(folder, followlinks=True):
        here = Path(root).relative_to(folder)
        above = {(folder / parent).resolve() for parent in (here, *here.parents)}  # a link to one would never end
        folders[:] = [
            name for name in folders if _visible(name) and Path(root, name).resolve() not in {skipped, *above}
        ]
        files += [here / name for name in names if _visible(name)]
        check_limit(len(files), MOST_ROWS, "{} files in a folder", "Name a folder that holds only the pictures.")
    return sorted(files, key=lambda path: (len(path.parts) > 1, path.parts))


def list_pictures(paths: list[Path], labelled: bool, notes: Notes) -> bytes:
    """Return a CSV table of pictures: each one's `path` and, if `labelled`, what its folders say of it."""
    columns = {"path": [path.as_posix() for path in paths]} | (_read_folders(paths, notes) if labelled else {})
    return "\r\n".join([*write_lines([[*columns], *zip(*columns.values(), strict=True)]), ""]).encode(errors="replace")


def find_pictures(table: Table, column: str, base: Path, hint: str) -> list[Path | bytes | None]:
    """Return each row's picture, as a path or as a file's content.

    Where most cells are no path from `base`, they are taken for names that lack their folder or their ending. Among
    folders that have them all, the one whose name holds the `hint` is taken, as train_images is for train.csv.
    """
    # Hugging Face's data sets hold both the content and the path, in a mapping.
    cells = [cell.get("bytes") or cell.get("path") if isinstance(cell, dict) else cell for cell in table.column(column)]
    names = {row: as_id(cell) for row, cell in enumerate(cells) if not (isinstance(cell, bytes) or is_blank(cell))}
    paths = {
        name: base / name if os.path.isfile(base / name) else base / name.replace("\\", "/") for name in names.values()
    }
    if 2 * sum(map(os.path.isfile, paths.values())) < len(paths):
        found = _search(list(paths), base, hint)
        unsure = {name: own for name, own in found.items() if len(own) > 1}
        odd = {row: _either(name, unsure[name]) for row, name in names.items() if name in unsure}
        table.leave_out(odd)
        paths |= {name: base / own[0] for name, own in found.items() if name not in unsure}
        if found:
            name, (path, *_) = next(iter(found.items()))
            table.notes.facts.append(
                f"Found {counted(len(found) - len(unsure), 'picture')} by name under {base}, such as "
                f"{quoted(path.as_posix())} for {quoted(name)}."
            )
    return [
        paths[names[row]] if row in names else cell if isinstance(cell, bytes) else None
        for row, cell in enumerate(cells)
    ]


def _read_folders(paths: list[Path], notes: Notes) -> dict[str, list[str]]:
    folders = [path.parts[:-1] for path in paths]
    # An archive often unpacks into one folder that holds everything.
    while len({own[0] for own in folders if own}) == 1 and any(len(own) > 1 for own in folders):
        folders = [own[1:] for own in folders]
    inside = defaultdict[str, set[str]](set)
    for own in filter(None, folders):
        inside[own[0]].update(own[1:2])
    # A class may be called train too, so the name alone does not make a split.
    named = [top for top in inside if SPLIT.fullmatch(top)]
    with_classes = [top for top in named if inside[top]]
    if with_classes and (2 * len(named) > len(inside)):
        notes.facts.append(
            f"The folders {listed(inside)} are splits, and those inside them are the classes. If they are the classes "
            "themselves, pass --label split."
        )
        labels = [next((name for name in own[1:] if name != own[0]), "") for own in folders]
        return {"label": labels, "split": ["".join(own[:1]) for own in folders]}
    columns = {"label": ["".join(own[:1]) for own in folders]}
    if len(named) == len(inside) > 1:
        notes.warnings.append(
            f"The folders {listed(inside)} look like splits, but hold no folders of classes, so they were read as the "
            "classes. If a table has the labels, pass that, with --image."
        )
    shared = [name for name, count in Counter(name for own in inside.values() for name in own).items() if count > 1]
    if len(shared) > 1 and not all(map(SPLIT.fullmatch, shared)):
        columns["subfolder"] = ["".join(own[1:2]) for own in folders]
        notes.warnings.append(
            f"The folders {listed(inside)} each hold {listed(sorted(shared))}. The outer ones are the column 'label'. "
            "If the inner ones are the classes, pass --label subfolder."
        )
    return columns


def _search(names: list[str], base: Path, hint: str) -> dict[str, list[Path]]:
    """Return the pictures that each name could mean, for the names that could mean any."""
    wanted = {name: PurePosixPath(name.replace("\\", "/")).parts for name in names}
    lengths, by_end = {len(parts) for parts in wanted.values()} - {0}, defaultdict(list)
    for path in files_under(base):
        if path.suffix.lower() in SUFFIXES:
            for end in {(*path.parts[-length:-1], last) for length in lengths for last in (path.name, path.stem)}:
                by_end[end].append(path)
    found = {name: by_end[parts] for name, parts in wanted.items() if parts in by_end}
    held = Counter(folder for own in found.values() for folder in {path.parent for path in own})
    complete = [folder for folder, count in held.items() if count == len(found)]
    if len(complete) > 1:
        complete = [
            folder for folder in complete if hint.casefold() in re.split(r"[-_ /]", folder.as_posix().casefold())
        ]
    if len(complete) == 1:
        return {name: [path for path in own if path.parent == complete[0]] for name, own in found.items()}
    return found


def _either(name: Any, paths: list[Path]) -> str:
    return (
        f"{quoted(name)} could be any of {listed(path.as_posix() for path in paths[:3])}. Give its folder and its "
        "ending, or name the pictures' folder with --image-folder"
    )


def _visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX"))
