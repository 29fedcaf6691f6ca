"""Splits a user's command line into words as a shell would, but runs no shell."""

import re
import shlex
from collections.abc import Mapping

_VARIABLE = re.compile(r"\\.|\$(\w+)|\$\{(\w+)\}", re.DOTALL)
_PIECE = re.compile(rf"""'[^']*'|("(?:\\.|[^"\\])*"|{_VARIABLE.pattern})""", re.DOTALL)
_QUOTED = re.compile(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", re.DOTALL)


def split_command(command: str, variables: Mapping[str, str]) -> list[str]:
    """Raises ValueError. `$NAME` outside single quotes is replaced, and never splits a word."""

    def marked(variable: re.Match[str]) -> str:
        name = variable[1] or variable[2]
        return f"\0{name}\0" if name in variables else variable[0]

    text = _PIECE.sub(
        lambda piece: _VARIABLE.sub(marked, piece[0]) if piece[1] else piece[0], command
    )
    if not (words := shlex.split(text)):
        raise ValueError("it names no program")
    return [re.sub(r"\0(\w+)\0", lambda name: variables[name[1]], word) for word in words]


def shell_operators(command: str) -> list[str]:
    """What a shell would have taken for a pipe, a redirection or a second command."""
    return list(dict.fromkeys(re.findall(r"[|&;<>]+|`|\$\(", _QUOTED.sub("", command))))
