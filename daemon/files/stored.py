"""Versioned JSON files in the state directory."""

import json
import os
import shutil
from pathlib import Path
from typing import Any, TypeVar

import structlog
from pydantic import BaseModel, ValidationError

log = structlog.get_logger()
Stored = TypeVar("Stored", bound=BaseModel)

MAX_BYTES = 8_000_000
_MOST_PASSES = 8
"""Each pass drops the invalid entries, and the next one any entry that needed them."""


class DamagedFile(Exception):
    """A stored file that cannot be used. The message names the file and the cause."""


def save(path: Path, content: BaseModel) -> None:
    """Replace a file atomically, so that a power cut leaves the old one or the new one."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with scratch.open("w", encoding="utf-8") as file:
            file.write(content.model_dump_json(indent=1))
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise DamagedFile(f"{path}: larger than the limit of {MAX_BYTES:,} bytes")
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise DamagedFile(f"{path}: {error}") from None


def _problem(path: Path, error: Any) -> str:
    return f"{path}: {'.'.join(map(str, error['loc']))}: {error['msg']}"


def load(path: Path, shape: type[Stored]) -> Stored | None:
    """Return None if there is no such file. Raises DamagedFile or OSError, and changes nothing."""
    try:
        return shape.model_validate(_read(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValidationError as error:
        raise DamagedFile(_problem(path, error.errors()[0])) from None


def _entry(data: Any, location: tuple[int | str, ...]) -> tuple[dict[Any, Any], Any]:
    """The innermost named entry that holds an error, as its owner and its key."""
    owner: dict[Any, Any] = {}
    last = None
    for key in location:
        if not isinstance(data, dict) or key not in data:
            break
        owner, last, data = data, key, data[key]
    return owner, last


def _sound_part(path: Path, shape: type[Stored], problems: list[str]) -> Stored:
    data = _read(path)
    for _ in range(_MOST_PASSES):
        try:
            return shape.model_validate(data)
        except ValidationError as failure:
            errors = failure.errors()
        # A wrong version or shape at the top says nothing of what the rest means.
        if whole := [error for error in errors if len(error["loc"]) < 2]:
            raise DamagedFile(_problem(path, whole[0]))
        problems += [_problem(path, e) for e in errors if not problems or e["type"] != "missing"]
        for owner, key in [_entry(data, error["loc"]) for error in errors]:
            owner.pop(key, None)
    raise DamagedFile(problems[0])


def load_sound(path: Path, shape: type[Stored]) -> tuple[Stored | None, list[str]]:
    """The entries of a file that are valid, and what was wrong with the others.

    A file with any damage is first copied to NAME.damaged-N. Raises OSError if it cannot be read
    or copied: the file may be sound, so the caller must then not write to `path`.
    """
    content: Stored | None = None
    problems: list[str] = []
    try:
        content = _sound_part(path, shape, problems)
    except (FileNotFoundError, NotADirectoryError):
        return None, []
    except DamagedFile as error:
        problems = [str(error)]
    if problems:
        count = 1
        while (aside := path.with_name(f"{path.name}.damaged-{count}")).exists():
            count += 1
        (shutil.copyfile if content else shutil.move)(path, aside)
        log.warning("stored file is damaged", cause=problems[0], set_aside_as=str(aside))
    return content, problems
