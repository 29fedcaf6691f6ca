"""Reads the TOML that users write: settings and sweeps."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.text.files import read_text

MAX_TOML_BYTES = 2**20


def read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_faulty_line(text, error)}") from None


def _read_text(path: Path) -> str:
    """The file's text. A legacy code page is accepted if only comments depend on it."""
    try:
        return read_text(path, max_bytes=MAX_TOML_BYTES)
    except InputError:
        text = read_text(path, max_bytes=MAX_TOML_BYTES, code_page=True)
        if all(line.isascii() or line.lstrip().startswith("#") for line in text.split("\n")):
            return text
        raise


def _faulty_line(text: str, error: Exception) -> str:
    """The line that the error names, and any character in it that only looks like TOML."""
    if not (place := re.search(r"at line (\d+), column (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    character = line[int(place[2]) - 1 :][:1]
    name = "" if character.isascii() else unicodedata.name(character, repr(character)).lower()
    return f": {line.strip()[:100]}" + (f" (retype the {name})" if name else "")
