"""Writes a comparison: one table and one page."""

import json
import math
import os
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.report.metrics import METRICS, SCORE
from testbed.results.folder import check_folder_is_writable, write_json
from testbed.sweep.compare.figure import comparison_figure
from testbed.sweep.compare.runs import Runs, read_runs
from testbed.sweep.report.common_frames import different_frames, share_of_devices
from testbed.sweep.report.export import Rows, axis_column, write_rows
from testbed.sweep.report.markup import (
    bullets,
    figure_part,
    link,
    notes_part,
    table_part,
    write_page,
)
from testbed.sweep.report.notes import notes_on, shared_options
from testbed.sweep.report.tables import EXPERIENCE, MISSING, Column, Table, number
from testbed.system.paths import make_folder
from testbed.system.progress import say
from testbed.text.files import read_text

LIST_FILE = "compare.json"
_MOST_SIDE_BY_SIDE = 8  # up to this many runs, each is a column, and the table fits a page
_MAIN = (
    Column("ATE, m", "ate_final_m"),
    Column("All-frames score", SCORE),
    Column("Tracked, %", "tracked_share", 100),
    Column("Uploaded, %", "uploaded_share", 100),
    Column("Loops", "loops_closed"),
    Column("Tracking p50, ms", "tracking_p50_ms"),
    Column("Upload p50, ms", "upload_p50_ms"),
)
_CAPTION = (
    "ATE is the RMS error of the final positions, and RPE the relative pose error over 1 s. The "
    "all-frames score is from 0 to 1, and also counts the frames that have no pose."
)


def compare_runs(folders: list[Path], out: Path) -> dict[str, Any]:
    """Write the comparison into `out`, and show its table. Returns the page's path and the rows."""
    check_folder_is_writable(out)
    if out.is_dir() and any(out.iterdir()) and not (out / LIST_FILE).is_file():
        raise InputError(f"{out} is not empty and holds no comparison; name another --out")
    # `compare results/* --out results/all` finds its own folder the second time.
    runs = read_runs([each for each in folders if each.resolve() != out.resolve()])
    table, rows, notes = _table(runs), _rows(runs), _notes(runs)

    make_folder(out)
    places = [os.path.relpath(trial.folder.resolve(), out.resolve()) for trial in runs.trials]
    write_json(out / LIST_FILE, {"format": 1, "runs": places})
    write_rows(out / "results.csv", rows)
    pages = [
        link(f"{place}/report.html", trial.name)
        for place, trial in zip(places, runs.trials, strict=True)
        if (trial.folder / "report.html").is_file()
    ]
    shared = shared_options([entry.settings for entry in runs.entries])
    text = "Each run has one colour throughout."
    parts = [
        f'<p class="small">{escape(shared)} Data: {link("results.csv")}.</p>',
        notes_part(notes),
        figure_part(partial(comparison_figure, runs), out, "compare", "The runs' figures", text),
        table_part(table, out, "compare", "Results"),
        f"<h3>Each run's report</h3>{bullets(pages)}" if pages else "",
    ]
    count = len(runs.trials)
    page = write_page(out, f"AdaptSLAM: {count} run{'s' * (count > 1)} compared", parts)
    say("\n".join([table.text(), *(f"note: {note}" for note in notes), f"Open {page}"]))
    return {"format": 1, "report": str(page), "rows": rows.rows}


def compared_folders(out: Path) -> list[Path]:
    """The runs of the comparison in `out`."""
    try:
        return [out / place for place in json.loads(read_text(out / LIST_FILE))["runs"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{out / LIST_FILE}: is damaged: {error}") from None


def _table(runs: Runs) -> Table:
    def cell(column: Column, value: float | None) -> str:
        if value is None:
            return MISSING
        if column.metric.endswith("_share"):  # only all make 100 %
            value = math.floor(round(1000 * value, 6)) / 1000
        return f"{value:.0f}" if column.metric == "loops_closed" else number(column.factor * value)

    columns = [
        column
        for column in (*_MAIN, *EXPERIENCE)
        if column in _MAIN[:3] or any(e.figures[column.metric] is not None for e in runs.entries)
    ]
    keys = {"Run": [entry.name for entry in runs.entries], **runs.differing}
    if any(trial.status != "complete" for trial in runs.trials):
        keys["Status"] = [entry.trial.status for entry in runs.entries]
    rows = [
        [*key, *(cell(column, entry.figures[column.metric]) for column in columns)]
        for entry, *key in zip(runs.entries, *keys.values(), strict=True)
    ]
    table = Table("runs", _CAPTION, [*keys, *(c.title for c in columns)], rows, len(keys))
    return table.transposed() if len(rows) <= _MOST_SIDE_BY_SIDE else table


def _rows(runs: Runs) -> Rows:
    rows = [
        {"run": entry.trial.name, "device": entry.place + 1}
        | {axis_column(key): own[index] for key, own in runs.differing.items()}
        | {"status": entry.trial.status, "error": entry.trial.error}
        | {"network": entry.trial.options["network"]}
        | {"rendered": entry.files.summary.get("rendered")}
        | {metric: entry.figures[metric] for metric in METRICS}
        for index, entry in enumerate(runs.entries)
    ]
    return Rows(list(rows[0]), rows)


def _notes(runs: Runs) -> list[str]:
    notes = [
        f"{trial.name} did not complete, so its figures are of a part. "
        + (f"It failed: {trial.error}" if trial.error else "It was interrupted.")
        for trial in runs.trials
        if trial.status != "complete"
    ]
    for metric, name in (("ate_final_m", "ATEs"), (SCORE, "all-frames scores")):
        scored = [(e.trial, e.place) for e in runs.entries if e.figures[metric] is not None]
        if metric == SCORE:  # that of a run cut short is also of frames that its files lack
            scored = [(trial, place) for trial, place in scored if trial.status == "complete"]
        if len(scored) > 1 and (remark := different_frames(share_of_devices(scored, metric))):
            notes.append(f"The {name} were measured {remark}; some may be easier than others.")
    if len({str(entry.files.summary.get("alignment")) for entry in runs.entries}) > 1:
        notes.append("Only the mono runs have their scale fitted to the truth.")
    single = "These are single runs, and another seed gives other figures. A sweep repeats them."
    return [*notes, *notes_on(runs.trials), single]
