"""The report of one run, built from its folder alone. templates/run.html lays it out."""

from pathlib import Path

import numpy as np

from testbed.report import run_figures
from testbed.report.caveats import caveats_of, code_versions, computes_instantly
from testbed.report.metrics import (
    METRICS,
    MISSING,
    SCORE,
    WELL_TRACKED,
    Measurements,
    measure,
    number,
    number_range,
    percent,
    shown_metrics,
)
from testbed.report.options import ReportOptions
from testbed.report.page import Page
from testbed.report.tables import Table
from testbed.results.joint import Fleet
from testbed.results.limits import advice_on
from testbed.results.run_files import Columns, DeviceFiles, load_run, read_map
from testbed.results.schema import ALIGNMENT_NAMES, DeviceSummary, Merge, RunSummary
from testbed.results.stages import STAGES
from testbed.text.files import read_text

_ALWAYS = ("ate_final_m", SCORE, "tracked_share")
_IF_MEASURED = (
    "uploaded_share",
    "loops_closed",
    "tracking_p50_ms",
    "on_time",
    "limited_by",
    "upload_p50_ms",
)
_MOST_SIDE_BY_SIDE = 8  # up to this many devices, each is a column of the default table
_MOST_MERGES = 30  # rows of their table


def write_run_report(folder: Path, options: ReportOptions | None = None) -> Path:
    """Write the folder's report.html, and return its path. With `options`, also export."""
    page = Page(Path(folder), options or ReportOptions(), export=options is not None)
    folder = page.folder
    run, devices = load_run(folder)
    keys = {"Device": [page.options.label(device.folder.name) for device in devices]}
    keys["Sequence"] = [page.options.label(str(device.entry.sequence)) for device in devices]
    if any(device.entry.status != "complete" for device in devices):
        keys["Status"] = [str(device.entry.status) for device in devices]
    failure = []
    if run.status != "complete":
        failure = [f"These results are partial. The run's status is {run.status}."]
    config = folder / "config.toml"
    return page.write(
        "run.html",
        title=f"AdaptSLAM run: {folder.resolve().name}",
        run=run,
        devices=devices,
        code=code_versions([run]),
        failure=failure + ([run.error] if failure and run.error else []),
        caveats=failure + caveats_of([run]),
        results=results_table(page.options, keys, [measure(d.entry, run) for d in devices]),
        settings=read_text(config) if config.is_file() else "",
        fleet=Fleet(devices),
        joint_csv=Columns(folder / "joint.csv" if run.joint else None),
        common_map=read_map(folder) if run.joint else None,
        alignments=ALIGNMENT_NAMES,
        draw=run_figures,
        cautions=_cautions,
        ate_table=_ate_table,
        estimator_table=_estimator_table,
        latency_table=_latency_table,
        merge_table=_merge_table,
        stage_table=stage_table,
    )


def results_table(
    options: ReportOptions, keys: dict[str, list[str]], measured: list[Measurements]
) -> Table:
    """The main table of a run or a comparison. `keys` are the columns that name its devices."""
    columns = options.table_columns([*_ALWAYS, *shown_metrics(measured, _IF_MEASURED)])
    rows = [
        [*key, *(METRICS[column].text(values[column]) for column in columns)]
        for values, *key in zip(measured, *keys.values(), strict=True)
    ]
    caption = " ".join(["Results of each device.", *options.definitions(columns)])
    table = Table(caption, [*keys, *map(options.heading, columns)], rows, len(keys))
    side_by_side = not options.columns and 0 < len(rows) <= _MOST_SIDE_BY_SIDE
    return table.transposed() if side_by_side else table


def _cautions(run: RunSummary, device: DeviceSummary) -> list[str]:
    cautions = caveats_of([run.model_copy(update={"devices": [device]})])
    if device.status not in (None, "complete"):
        cautions.insert(0, f"Status: {device.status}. {device.error or ''}")
    if device.limited_by:
        cautions.append(
            " ".join([f"Limited by {device.limits_title}.", *advice_on(device.limited_by)])
        )
    elif device.uploads_keyframes and device.link_was_ample:
        advice = "A slower trace, --trace-scale or --keyframe-bytes makes it bind."
        if device.dropped_frames:
            advice = "The device dropped frames, so its processor was the limit."
        cautions.append(
            f"The link never limited anything, so it had no part in which keyframes went. {advice}"
        )
    if 0 < (device.tracked_share or 0) < WELL_TRACKED:
        share = percent(device.tracked_share)
        cautions.append(f"Only {share} of the frames have a pose, and the ATE covers no others.")
    return cautions


def _ate_table(device: DeviceFiles) -> Table:
    rows = []
    for name in ("final", "live", "edge"):
        estimate, scored = device.estimates.get(name), device.comparisons.get(name)
        errors_m = getattr(device.entry.ate_m, name), scored.errors_m.max() if scored else None
        counts = (len(each.times_s) if each else 0 for each in (estimate, scored))
        span = number_range((estimate.times_s - device.start_s).round(2) if estimate else [])
        rows.append([name, *map(number, (*errors_m, *counts)), span])
    owner = "the edge's" if device.entry.uses_edge else "the device's"
    caption = (
        "Absolute trajectory error (ATE): the RMS position error after one alignment of each "
        f"trajectory ({device.entry.alignment_title} frame). Final: each frame, moved with its "
        "keyframe's last pose. Live: each pose as the tracker gave it. Edge: the keyframes of "
        f"{owner} global map. A pose is scored if there is ground truth within 10 ms of it."
    )
    live = device.trajectory("live")
    if live and (frames := len(set(device.worlds_of(live).numbers))) > 1:
        caption += (
            f" The live poses were given in {frames} coordinate frames; each of those was first "
            "moved, as one piece, onto the final poses."
        )
    header = ["Trajectory", "ATE, m", "Largest error, m", "Poses", "Scored", "Covers, s"]
    return Table(caption, header, rows)


def _estimator_table(options: ReportOptions, device: DeviceFiles) -> Table:
    capacity_bps, rows = device.windows["capacity_bps"], []
    for order, (name, estimate_bps) in enumerate(device.rate_estimates_bps.items()):
        scored = (capacity_bps > 0) & np.isfinite(estimate_bps)
        errors = estimate_bps[scored] / capacity_bps[scored] - 1
        cells = [MISSING] * 3
        if len(errors):
            cells = [*map(percent, np.percentile(np.abs(errors), (50, 95)))]
            cells.append(percent(float(np.median(errors)), signed=True))
        role = "passive" if order else "set D"
        rows.append([options.label(name), role, number(len(errors)), *cells])
    caption = (
        "Rate estimators. Error is |estimate \N{MINUS SIGN} capacity| / capacity, against the "
        "trace's mean over each window; windows in an outage are left out. Bias keeps the sign."
    ) + " A passive estimator saw the same traffic but did not steer it." * (len(rows) > 1)
    header = ["Estimator", "Role", "Windows", "Median error", "p95 error", "Median bias"]
    return Table(caption, header, rows if np.any(capacity_bps > 0) else [], keys=2)


def _latency_table(options: ReportOptions, run: RunSummary, device: DeviceSummary) -> Table:
    rows, sentences = [], ["Latency, ms."]
    for stage, meaning, latency in device.latencies:
        count = number(latency.count) if latency.count else "never ran"
        values = (latency.mean, latency.p50, latency.p95, latency.p99)
        rows.append([run_figures.latency_title(options, stage), count, *map(number, values)])
        sentences.append(f"{rows[-1][0]}: {meaning}.")
    if computes_instantly(run):
        sentences.append(
            "Under sim the link's time is virtual and no frame waits for another's computing. "
            "Compute times are the host's, without a CPU limit, and the pose age leaves them out."
        )
    return Table(" ".join(sentences), ["Latency", "Count", "Mean", "p50", "p95", "p99"], rows)


def stage_table(options: ReportOptions, devices: dict[str, DeviceSummary]) -> Table:
    """The mean time in each stage, with a column for each of the named devices."""
    rows = []
    for kind in ("pose", "correction"):
        means = [getattr(each.stages_ms, kind) or {} for each in devices.values()]
        for stage in (stage for stage in STAGES if any(stage in each for each in means)):
            cells = (
                number(each[stage] and round(each[stage], 3)) if stage in each else MISSING
                for each in means
            )
            rows.append([kind, options.heading(stage), *cells])
        if any(means):
            rows.append([kind, "Total", *(number(sum(each.values()) or None) for each in means)])
    caption = (
        "The mean time in each stage, ms: from capture to pose, and to a keyframe's correction."
    )
    return Table(caption, ["Of a", "Stage", *devices], rows, keys=2)


def _merge_table(options: ReportOptions, merges: list[Merge]) -> Table:
    rows = [
        [
            " and ".join(map(options.label, merge.devices)),
            number(merge.time_s),
            number(merge.undone_s) if merge.undone else MISSING,
        ]
        for merge in merges[:_MOST_MERGES]
    ]
    more = f" summary.json lists {len(merges) - len(rows)} more." * (len(merges) > len(rows))
    return Table(f"Map merges, on the run's clock.{more}", ["Maps", "Made, s", "Undone, s"], rows)
