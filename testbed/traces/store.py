"""Finds the trace that a user means: a constant, a file, a name in a folder, or a download."""

import difflib
import os
import re
from dataclasses import replace
from pathlib import Path

from netem.trace import DelayTrace, Trace
from testbed.errors import InputError
from testbed.system.paths import cache_dir
from testbed.text.units import parse_rate_unit
from testbed.traces import download, generated, published
from testbed.traces.formats import ReadOptions, read_trace
from testbed.traces.formats.options import HOW_TO_PASS

DEFAULT_TRACE = generated.WALK
FOLDER_VARIABLE = "ADAPTSLAM_TRACES"

_CHECKOUT = Path(__file__).resolve().parents[2]
_NAME_OF_FILE = {file: name for name, file in download.FILE_OF_NAME.items()}
_ENDING = re.compile(r"(\.(csv|tsv|txt|log|json|dat|trace|mahi|mahimahi|up|down))?(\.gz)?$", re.I)


def resolve_trace(name_or_file: str, options: ReadOptions | None = None) -> Trace:
    """The trace that `--trace` names, which must have a rate."""
    if isinstance(found := resolve(name_or_file, options), DelayTrace):
        raise InputError(
            f"{name_or_file}: holds delay or loss, but no rate. Give it as --delay-trace, "
            f"with a rate such as --trace 20mbit. {' '.join(found.notes)}".strip()
        )
    return found


def resolve_downlink(name_or_file: str, options: ReadOptions | None = None) -> Trace:
    """The trace that `--downlink-trace` names: of a file with both directions, the downlink."""
    if not (found := resolve_trace(name_or_file, options)).downlink:
        return found
    notes = (*found.notes, "As --downlink-trace it gives its downlink, but not its uplink.")
    return replace(found.downlink, name=found.name, notes=notes, delay_trace=found.delay_trace)


def resolve_delay_trace(name_or_file: str) -> DelayTrace:
    """The delay and loss that `--delay-trace` names."""
    if isinstance(found := resolve(name_or_file, ReadOptions(for_delay=True)), DelayTrace):
        return found
    if not found.delay_trace:
        raise InputError(
            f"{name_or_file}: is read as a rate, with neither delay nor loss. If it has round "
            f"trips, pass --delay-column and --delay-unit {HOW_TO_PASS}"
        )
    what = "generated delay and loss" if found.format == "generated" else "delay and loss"
    notes = (*found.notes, f"As --delay-trace it gives its {what}, but not its rate.")
    return replace(found.delay_trace, name=found.name, notes=notes)


def resolve(name_or_file: str, options: ReadOptions | None = None) -> Trace | DelayTrace:
    """What a name, a file or a constant stands for, with a rate or without."""
    if os.path.exists(path := os.path.expanduser(name_or_file)) and not os.path.isdir(path):
        return read(Path(path), options)
    if constant := parse_constant(name_or_file):
        return constant
    if name_or_file in generated.GENERATED:
        return generated.GENERATED[name_or_file]()
    file = find(name_or_file)
    if file is None and (missing := download.download_of(name_or_file)):
        download.fetch(missing, cached_folder())
        file = find(name_or_file)
    if file is None:
        raise _unknown(name_or_file)
    found = replace(read(file, options), name=name_or_file)
    delay = published.DELAY_OF_NAME.get(_NAME_OF_FILE.get(file.name, ""))
    if delay and isinstance(found, Trace):
        reading = f"{found.reading} The delay is that of {delay}."
        return replace(found, reading=reading, delay_trace=resolve_delay_trace(delay))
    return found


def read(file: Path, options: ReadOptions | None = None) -> Trace | DelayTrace:
    """The trace in a file. One that `trace add` stored is not refused as ambiguous."""
    homes = own_folder().absolute(), cached_folder().absolute()
    if file.suffix == ".trace" and file.absolute().parent in homes:
        options = replace(options or ReadOptions(), stored=True)
    return read_trace(file, options)


def fetch(names: list[str], copies: list[Path]) -> list[published.Download]:
    """Fill the cache from local copies, and download what is then missing of these names."""
    folder, wanted = cached_folder(), []
    names = [*names, *filter(None, map(published.DELAY_OF_NAME.get, names))]
    for name in names or ([] if copies else ["ghent"]):
        found = [
            d for d in download.DOWNLOADS if name == d.group or d is download.download_of(name)
        ]
        if not found:
            known = " ".join(download.FILE_OF_NAME)
            raise InputError(
                f"cannot fetch {name!r}; give ghent, uplinks, paths, or one of {known}"
            )
        wanted += [(each, each.file_of_name.get(name)) for each in found]
    taken = [download.take_copy(copy, folder) for copy in copies]
    for each, file in wanted:
        files = [file] if file else each.file_of_name.values()
        if not all((folder / file).exists() for file in files):
            download.fetch(each, folder)
    return taken + [each for each, _ in wanted]


def parse_constant(text: str) -> Trace | None:
    """A rate such as "40mbit", or None if the text is not one."""
    match = re.fullmatch(r"(-?(?:\d+\.?\d*|\.\d+)(?:e\d{1,2})?) ?(\D+)", text.strip(), re.ASCII)
    if not (match and (unit_bps := parse_rate_unit(match[2]))):
        return None
    if not float(match[1]) * unit_bps >= 8:
        raise InputError(f"a constant rate must be at least 8 bit/s, not {text!r}")
    return Trace.constant(float(match[1]) * unit_bps, text)


def cached_folder() -> Path:
    return cache_dir() / "traces"


def own_folder() -> Path:
    """Where `trace add` puts a trace."""
    given = os.environ.get(FOLDER_VARIABLE)
    return Path(given).expanduser() if given else cached_folder()


def folders() -> list[Path]:
    """Where names are looked up, in order."""
    checkout = [_CHECKOUT / "traces"] if (_CHECKOUT / "setup.cfg").exists() else []
    candidates = [Path("traces"), *checkout, own_folder(), cached_folder()]
    return list(dict.fromkeys(folder.absolute() for folder in candidates))


def trace_files(folder: Path) -> list[Path]:
    """The traces in a folder and the folders below it: all files but hidden ones and notes."""
    files = []
    for parent, below, names in os.walk(folder):
        below[:] = [name for name in below if not name.startswith(".")]
        files += [Path(parent, name) for name in names if not is_other_file(name)]
    return sorted(file for file in files if file.is_file())


def short_name(file: Path) -> str:
    """A file's name without its usual endings; `foot1` for Ghent's report_foot_0001.log."""
    return _NAME_OF_FILE.get(file.name.removesuffix(".gz")) or _ENDING.sub("", file.name)


def names_of(file: Path, folder: Path) -> list[str]:
    """Every name by which a file in a folder can be asked for, the shortest first."""
    stem = _ENDING.sub("", file.name)
    whole = file.relative_to(folder).as_posix()
    return [short_name(file), stem, file.name.removesuffix(".gz"), file.name, whole]


def find(name: str) -> Path | None:
    """The file of this name in the first folder that has one."""
    for folder in folders():
        files = [file for file in trace_files(folder) if name in names_of(file, folder)]
        for exact in (folder / name, folder / f"{name}.trace"):  # the second is from `trace add`
            if exact in files:
                return exact
        if len(files) > 1:
            choices = " or ".join(file.relative_to(folder).as_posix() for file in files)
            raise InputError(f"the trace {name!r} could be {choices} in {folder}; name one of them")
        if files:
            return files[0]
    return None


def is_other_file(name: str) -> bool:
    """Whether a file in a folder of traces is a note, a picture or hidden."""
    other = r"^(\.|readme|licen[cs]e)|(\.(md|zip|png|pdf|svg)|~)$"
    return bool(re.search(other, name, re.IGNORECASE))


def _unknown(name: str) -> InputError:
    if os.path.isdir(name):
        return InputError(f"the trace {name} is a folder; name a file in it")
    if os.sep in name:
        return InputError(f"the trace file {name} does not exist")
    if re.fullmatch(r"[\d.]+ ?[kmg]?b?", name, re.IGNORECASE):
        return InputError(f"the rate {name!r} needs a unit, as in 40mbit or 500kbit")
    known = [short_name(file) for folder in folders() for file in trace_files(folder)]
    close = difflib.get_close_matches(name, {*generated.GENERATED, *known, *download.FILE_OF_NAME})
    hint = f"did you mean {' or '.join(close)}?" if close else "`adaptslam trace list` shows them."
    places = ", ".join(map(str, folders()))
    return InputError(f"there is no file or trace named {name!r} (looked in {places}); {hint}")
