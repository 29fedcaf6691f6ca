"""A sweep's report: one page, with its figures, tables and CSV files beside it."""

import base64
from collections import Counter
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from testbed.settings.model import RunSettings
from testbed.sweep.folder import SweepFolder
from testbed.sweep.report.export import write_csv_files
from testbed.sweep.report.figures import MOST_PANELS, save_figure
from testbed.sweep.report.results import ExperimentResult, Trial, gather
from testbed.sweep.report.tables import cell_table, difference_table, latency_table
from testbed.system.paths import give_to_user

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc } h3 { margin: 1.4em 0 .2em }
h3 a, .small { font-size: 13px; font-weight: normal } .small, caption { color: #555 }
img { max-width: 100% }
.scroll { overflow-x: auto } caption { text-align: left; font-size: 13px; padding-bottom: .4em }
table { border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums }
th, td { padding: .15em .6em; text-align: right; white-space: nowrap } .key { text-align: left }
tr.first td { border-top: 1px solid #bbb } tbody tr:hover { background: #f2f6fa }
.notes { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5em 1em .5em 2em }
"""


def write_sweep_report(path: Path) -> Path:
    """Build everything from the folder's files alone, and return the page."""
    folder = SweepFolder(path)
    plan = folder.plan()
    results = gather(plan, folder)
    write_csv_files(results, path)
    for name in ("figures", "tables"):
        (path / name).mkdir(exist_ok=True)

    trials = {trial.name: trial for result in results for trial in result.trials}
    counts = Counter(trial.status for trial in trials.values())
    versions = {str(t.summary["version"]) for t in trials.values() if t.summary.get("version")}
    links = [_link(f"#{result.plan.name}", result.plan.title) for result in results]
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(plan.title)}</title><style>{_STYLE}</style><h1>{escape(plan.title)}</h1>",
        f"<p>{len(trials)} runs: {counts['complete']} complete, {counts['failed']} failed, "
        f"{counts['pending']} not run. AdaptSLAM {escape(', '.join(sorted(versions)))}. "
        f"Data: {_link('results.csv')}, {_link('differences.csv')}.</p>",
        _list(links) if len(results) > 1 else "",
        *(_section(result, path, titled=len(results) > 1) for result in results),
    ]
    (path / "report.html").write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8")
    give_to_user(path)
    return path / "report.html"


def _section(result: ExperimentResult, folder: Path, titled: bool) -> str:
    plan = result.plan
    name = Path(plan.name).name
    save_figure(result, folder / "figures" / name)
    image = base64.b64encode((folder / "figures" / f"{name}.svg").read_bytes()).decode()
    shared = ", ".join(f"{key} = {value}" for key, value in _shared_options(result).items())
    parts = [
        f'<h2 id="{escape(name)}">{escape(plan.title)}</h2>' if titled else "",
        f"<p>{escape(plan.description)}</p>",
        f'<p class="small">In every run: {escape(shared or "the defaults")}.</p>',
        _list([escape(note) for note in _notes(result)], ' class="notes"'),
        f'<img alt="{escape(plan.title)}" src="data:image/svg+xml;base64,{image}">',
        '<p class="small">Means, with one standard deviation and a dot for each trial. '
        f"{_link(f'figures/{name}.svg', 'SVG')}, {_link(f'figures/{name}.pdf', 'PDF')}</p>",
    ]
    tables = {
        "Results": cell_table(result),
        "Paired differences": difference_table(result),
        "Latency": latency_table(result),
    }
    for heading, table in tables.items():
        if table.rows:
            file = f"tables/{name}-{table.name}.tex"
            (folder / file).write_text(table.latex(), encoding="utf-8")
            parts += [f"<h3>{heading} {_link(file, 'LaTeX')}</h3>", table.html()]
    if failed := [_failure(trial) for trial in result.trials if trial.status == "failed"]:
        parts += ["<h3>Failed runs</h3>", _list(failed)]
    pages = [
        _link(f"runs/{trial.name}/report.html", trial.name)
        for trial in result.trials
        if (folder / "runs" / trial.name / "report.html").is_file()
    ]
    if pages:
        parts.append(
            f"<p></p><details><summary>Each run's report</summary>{_list(pages)}</details>"
        )
    return "\n".join(parts)


def _shared_options(result: ExperimentResult) -> dict[str, Any]:
    """The options that differ from the defaults and are the same throughout."""
    trials, defaults = result.trials, RunSettings().model_dump()
    return {
        key: value
        for key, value in trials[0].options.items()
        if (value != defaults.get(key) or key == "trace")
        and all(trial.options.get(key) == value for trial in trials)
    }


def _notes(result: ExperimentResult) -> list[str]:
    """What a reader must know before quoting a figure."""
    plan, notes = result.plan, []
    complete = [trial for trial in result.trials if trial.status == "complete"]
    devices = [device for trial in complete for device in trial.summary["devices"]]
    if plan.changes:
        notes.append(f"Changed from the sweep file: {'; '.join(plan.changes)}.")
    if rendered := sorted({str(each.get("sequence")) for each in devices if each.get("rendered")}):
        notes.append(f"The images of {', '.join(rendered)} are rendered, not recorded.")
    simulated = [trial for trial in complete if trial.options["network"] == "sim"]
    if simulated:
        notes.append(
            "Under sim, latencies are timed with no CPU limit, beside any runs in parallel."
        )
    if any(trial.options.get("cpu") or trial.options.get("memory_mb") for trial in simulated):
        notes.append("The CPU and memory limits in these settings were NOT applied under sim.")
    if unlimited := sum(trial.value("limited_share") == 0 for trial in complete):
        notes.append(f"In {unlimited} of {len(complete)} runs the link never held anything back.")
    if narrowed := sum(bool(trial.value("narrowed_selections")) for trial in complete):
        notes.append(f"In {narrowed} runs a search, such as brute force, narrowed its candidates.")
    if len(hosts := {trial.host for trial in complete}) > 1:
        notes.append(f"The runs come from {len(hosts)} machines, whose speeds may differ.")
    if (panels := len(result.grouped(result.panel_axes))) > MOST_PANELS:
        notes.append(f"The figure shows {MOST_PANELS} of {panels} panels; the tables hold all.")
    return notes


def _failure(trial: Trial) -> str:
    return f"{_link(f'runs/{trial.name}.log', trial.name)}: {escape(trial.error or '')}"


def _link(target: str, text: str | None = None) -> str:
    return f'<a href="{quote(target, safe="/#")}">{escape(text or target)}</a>'


def _list(items: list[str], attributes: str = "") -> str:
    return f"<ul{attributes}>{''.join(f'<li>{item}</li>' for item in items)}</ul>" if items else ""
