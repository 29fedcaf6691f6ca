"""`adaptslam doctor`: what this machine lacks, and how to get it."""

import json
from typing import Annotated

import typer


def command(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Say what this machine lacks for mininet runs and limits, and how to get it.

    Exits with 1 if anything is missing. Run it with sudo to have a real link tried as well.
    """
    from netem import preflight
    from netem.emulated.measure import try_link

    findings = [preflight.check_root(), *preflight.check_network(), *preflight.check_delay()]
    if all(finding.ok for finding in findings):
        findings.append(try_link())
    findings += [preflight.check_limit("cpu"), preflight.check_limit("memory")]
    ready = all(finding.ok for finding in findings)
    if as_json:
        print(json.dumps({"ok": ready, "checks": [finding._asdict() for finding in findings]}))
    else:
        for finding in findings:
            print(f"{'ok' if finding.ok else 'MISSING':<8} {finding.name:<19} {finding.detail}")
            if not finding.ok:
                print(f"{'':<8} {'':<19} fix: {finding.fix}")
        print("\nEverything is in place." if ready else "\n`--network sim` needs none of these.")
    raise typer.Exit(0 if ready else 1)
