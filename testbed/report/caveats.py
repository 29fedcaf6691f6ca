"""What every report says of where its runs came from."""

import re
from collections.abc import Iterable

from testbed.results.schema import RunSummary


def caveats_of(summaries: Iterable[RunSummary]) -> list[str]:
    """What must be said wherever results of these runs are shown, also in a paper."""
    runs, caveats = list(summaries), []
    devices = [device for run in runs for device in run.devices]
    if rendered := sorted({str(each.sequence) for each in devices if each.rendered}):
        caveats.append(f"The images of {', '.join(rendered)} are rendered, not recorded.")
    traces = {str(each.link.trace) for each in devices if each.uses_edge}
    if generated := sorted(trace for trace in traces if trace.startswith("generated")):
        caveats.append(f"The trace is generated, not measured: {', '.join(generated)}.")
    if len(code := code_versions(runs)) > 1:
        caveats.append(
            f"The runs came from different code, which may explain differences: {'; '.join(code)}."
        )
    return caveats


def code_versions(summaries: Iterable[RunSummary]) -> list[str]:
    """Each version and commit that made one of the runs."""
    known = {(run.version, run.commit or "") for run in summaries if run.version}
    short = [(version, re.sub(r"(?<=^\w{7})\w+", "", commit)) for version, commit in sorted(known)]
    return [f"{version} ({commit})" if commit else version for version, commit in short]


def computes_instantly(run: RunSummary) -> bool:
    """Whether it is a `sim` run in which a device's computing took no simulated time."""
    profiles = (device.device_profile for device in run.devices)
    return run.network == "sim" and any(each in (None, "instant") for each in profiles)
