"""Says what a file seems to be when it is no trace, and what to do instead."""

import re

_PING = "record the delay with `ping -D` or irtt"
_IPERF = "record the rate with `iperf3 -i 1 --json`"
_TABLE = "save it as a table with columns such as time_s, rate_mbps, rtt_ms and loss"
_KINDS = (
    (r"\Aversion https://git-lfs", "a Git LFS pointer; fetch the file with `git lfs pull`"),
    (r"(?i)<!doctype html|<html", "a web page; download the raw file"),
    (r"\A\s*<[?\w]", f"XML; {_TABLE}"),
    (r"\A#!|^(import|from \S+ import|def) \w", "a script, not its output"),
    (r"^(traceroute to|Tracing route)|Loss% +Snt", f"a list of a route's hops; {_PING}"),
    (r"^\S+ +: \[\d+\], ", f"the output of fping; {_PING}"),
    (r"^\S+ IP6? \S+ > \S+:", f"a list of packets from tcpdump; {_TABLE}"),
    (r"\bcwnd:\d+", f"the output of ss; {_TABLE}"),
    (r"(?i)speedtest|^ *Download: +[\d.]+ M", f"one result of a speed test; {_IPERF}"),
    (r"^MIGRATED \w+ .*TEST", f"the output of netperf; {_IPERF}"),
    (r"^# mahimahi mm-link", "a log of mm-link; give the trace that it replayed"),
    (
        r"(?i)\bq_?x\b.*\bq_?z\b|\A(#.*\n)*(([-+.\de]+ ){7}[-+.\de]+\n){2}|\bw_RS_S_x",
        "poses or IMU samples, which belong to a sequence",
    ),
    (r"^%YAML|\A(#.*\n|\s*\n)*(\[[\w.]+\]|\w+ ?[=:] .*|\w+:)\n *\w+ ?[=:]", "a file of settings"),
)
_SAMPLE_CHARACTERS = 4096


def seems_to_be(text: str) -> str | None:
    """What a text is, if it is one of the things that get mistaken for a trace."""
    sample = text[:_SAMPLE_CHARACTERS]
    return next((what for sign, what in _KINDS if re.search(sign, sample, re.MULTILINE)), None)
