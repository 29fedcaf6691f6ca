"""Other people's programs in place of our device and edge, and the two examples of that."""

import json
import os
import pwd
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

from testbed.errors import InputError
from testbed.runners.real_time.programs import check_commands
from testbed.settings.command import split_command
from testbed.settings.model import make_settings

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    "command",
    [
        """a 'b c' "d 'e" f\\ g '' """,
        """x "$V" '$V' "a${V}b" \\$V "'$V'" '"$V"' "$V"z""",
    ],
)
def test_a_command_is_split_as_a_real_shell_splits_it(command):
    variables = {"V": "two words; $(and) 'more\\"}
    printed = subprocess.check_output(["/bin/sh", "-c", f"printf '%s\\0' {command}"], env=variables)
    assert split_command(command, variables) == printed.decode().split("\0")[:-1]
    assert split_command("a $V", variables) == ["a", variables["V"]]


def test_commands_that_cannot_run_are_refused_and_what_has_no_effect_is_named():
    def check(**values):
        return check_commands(make_settings({"network": "mininet"} | values))

    for values, message in [
        ({"device_command": "true", "network": "sim"}, "--device-command needs mininet"),
        ({"edge_command": "no-such-program"}, "no program 'no-such-program'"),
        ({"edge_command": "echo 'a"}, "edge_command .* no closing quotation"),
        ({"device_command": " "}, "names no program"),
    ]:
        with pytest.raises(InputError, match=message):
            check(**values)
    assert check(device_command="echo '>' a", cpu=1, rtt_ms=20, frames=9) == []
    assert "NO shell, so > is" in check(device_command="echo a >b")[0]
    assert check(device_command="true", selector="random") == [
        "a device's own program does NOT use selector."
    ]


def run(out, *arguments, env=None):
    command = [sys.executable, "-m", "testbed", "run", "--json", "--out", out, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=env)
    assert "open " in done.stderr, done.stderr  # the report was written
    return json.loads(done.stdout)


@pytest.mark.root
def test_iperf3_measures_the_link(tmp_path, demo, unavailable):
    if not shutil.which("iperf3"):
        unavailable("needs iperf3")
    text = (EXAMPLES / "iperf3.toml").read_text().replace("--time 10", "--time 3")
    (config := tmp_path / "iperf3.toml").write_text(text)
    summary = run(tmp_path / "run", "--config", config, "--trace", "8mbit", "--rtt-ms", "20")
    device = summary["devices"][0]
    assert (summary["status"], device["ate_m"]["final"]) == ("complete", None)
    report = json.loads((tmp_path / "run/device-1/stdout.log").read_text())["end"]
    assert report["sum_received"]["bits_per_second"] == pytest.approx(8e6 * 1448 / 1514, rel=0.1)
    assert 0.7 * 8e6 < device["link"]["delivered_bps"] < 1.02 * 8e6


@pytest.mark.root
def test_programs_run_as_the_user_under_the_limits_and_nothing_outlives_them(demo):
    user = pwd.getpwnam("nobody")
    with tempfile.TemporaryDirectory() as parent:  # pytest's own folders are closed to others
        os.chmod(parent, 0o755)
        out, sleep = Path(parent, "a $run"), f"sleep 600.{os.getpid()}"
        script = f'id -u; setsid {sleep} & timeout 2 sh -c "while :; do :; done"; '
        script += 'echo "$ADAPTSLAM_EDGE" > "$ADAPTSLAM_OUT/edge"; echo broken >&2; exit 3'
        env = os.environ | {"SUDO_UID": str(user.pw_uid), "SUDO_GID": str(user.pw_gid)}
        summary = run(
            out,
            *(
                "--sequence",
                demo,
                "--cpu",
                "0.2",
                "--device-command",
                f"sh -c {shlex.quote(script)}",
            ),
            *("--edge-command", "sh -c 'echo $ADAPTSLAM_EDGE'"),
            env=env | {"XDG_CACHE_HOME": parent},
        )
        assert (out / "device-1/stdout.log").read_text() == f"{user.pw_uid}\n"
        assert (out / "device-1/edge").read_text() == (out / "edge/stdout.log").read_text() != "\n"
    assert summary["error"].startswith("device-1: its program ended with status 3 (broken)")
    assert 0.1 < summary["devices"][0]["cpu_s"] < 0.5
    assert not any(
        each.info["cmdline"] == sleep.split() for each in psutil.process_iter(["cmdline"])
    )


@pytest.mark.root
def test_orb_slam3_serves_a_thin_client_and_is_scored(tmp_path, demo, unavailable):
    if subprocess.run([sys.executable, "-c", "import pyorbslam3"]).returncode:
        unavailable("needs pyorbslam3")
    # A thousand random words are enough for tracking. The header claims the usual depth, from which
    # ORB-SLAM3 picks the level of the tree that narrows its matching.
    words = np.random.default_rng(0).integers(256, size=(1110, 32))
    rows = (f"{i // 10} {int(i >= 110)} {' '.join(map(str, w))} 1" for i, w in enumerate(words))
    (vocabulary := tmp_path / "vocabulary.txt").write_text("\n".join(["10 6 0 0", *rows]))
    summary = run(
        tmp_path / "run",
        *("--frames", "100", "--trace", "50mbit", "--rtt-ms", "20"),
        *("--edge-command", f"python {EXAMPLES}/orb_slam3/edge.py {vocabulary}"),
        *("--device-command", f"python {EXAMPLES}/orb_slam3/device.py 100"),  # it drops none
    )
    device = summary["devices"][0]
    assert summary["status"] == "complete" and summary["edge"]["cpu_s"] > 0
    assert device["frames"] == 100 and device["tracked_frames"] > 30
    assert device["ate_m"]["final"] < 0.05 and device["ate_m"]["live"] < 0.1
