"""Fuzzes the decoders of compact records, advice and submaps. Only `MessageError` may come out.

python -m tests.slam_core.protocol.fuzz CORPUS -max_total_time=300

The first byte of an input picks the decoder. Options go to libFuzzer.
"""

import contextlib
import sys
import warnings
from pathlib import Path
from types import FunctionType

import atheris

from slam_core.errors import MessageError
from tests.slam_core.protocol import test_compact, test_regions

CASES = test_compact.examples() + [
    (encode(message), decode) for encode, decode, message in test_regions.CASES
]


def decode_one(data):
    if data:
        with contextlib.suppress(MessageError):
            CASES[data[0] % len(CASES)][1](data[1:])


def main():
    corpus = Path(sys.argv[1])
    corpus.mkdir(exist_ok=True)
    for number, (good, decode) in enumerate(CASES):
        decode(good)  # Numba compiles before the bytecode is instrumented
        (corpus / f"good-{number}").write_bytes(bytes([number]) + good)
    warnings.simplefilter("error")
    for name, module in list(sys.modules.items()):
        if name.startswith("slam_core.protocol"):
            instrument(module)
    atheris.Setup(sys.argv, decode_one)
    atheris.Fuzz()


def instrument(module):
    members = [each for each in vars(module).values() if is_defined_in(each, module)]
    members += [
        each for owner in members if isinstance(owner, type) for each in vars(owner).values()
    ]
    for function in members:
        if isinstance(function, FunctionType) and is_defined_in(function, module):
            atheris.instrument_func(function)


def is_defined_in(member, module):
    return getattr(member, "__module__", None) == module.__name__


if __name__ == "__main__":
    main()
