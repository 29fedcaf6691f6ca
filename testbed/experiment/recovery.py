"""Scores a run whose process was killed before it could write a summary."""

from pathlib import Path

from testbed.experiment.standalone import LIVE_SEQUENCE, live_sequence
from testbed.results.device import recover_figures
from testbed.results.folder import locked, write_json
from testbed.results.schema import RunSummary
from testbed.results.summary import Outcome, build_summary, device_status, summarise_devices
from testbed.runners.inputs import device_name, open_device_sequence
from testbed.settings.file import load_settings
from testbed.system.paths import give_to_user

_KILLED = "it ended without saving, so its results are those that it had written on the way"


def score_unfinished(folder: Path) -> None:
    """Write summary.json from what the devices left. Their sequences must still be there."""
    with locked(folder):
        write_json(folder / "summary.json", _summary_of(folder).model_dump())
        give_to_user(folder)


def _summary_of(folder: Path) -> RunSummary:
    settings = load_settings(folder / "config.toml", {})
    folders = [folder / device_name(number + 1) for number in range(settings.devices)]
    killed = device_status(_KILLED, finished=False)
    outcome = Outcome([recover_figures(each) | killed for each in folders])
    if settings.sequence == LIVE_SEQUENCE:
        sequences = [live_sequence(folders[0])]
    else:
        sequences = [open_device_sequence(own) for own in settings.each_device]
    devices = summarise_devices(folder, settings, sequences, outcome)
    return build_summary(settings.network or "real", outcome, devices, 0.0, 0.0)
