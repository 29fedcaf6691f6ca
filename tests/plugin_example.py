"""Tries the plug-ins `strongest` and `cautious`, as today's manual or a release's has them."""

import csv
import json
import os
import subprocess
import sys


def assert_the_example_installs_and_runs(source):
    folder, site = source.parent, source.parent / "site"
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--quiet"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", site, source]
    subprocess.run(install, check=True, timeout=300)

    def adaptslam(*arguments):
        command = [sys.executable, "-m", "testbed", *arguments]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), *sys.path])}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    # The paper's selector takes 1 and 3 here.
    problem = {"problem": "global", "on_edge": [0], "candidates": [1, 2, 3], "budget": 2}
    problem["edges"] = [[0, 1, 50], [0, 2, 40], [1, 3, 400]]
    (folder / "problem.json").write_text(json.dumps(problem))
    answer = adaptslam("select", folder / "problem.json", "--selector", "strongest")
    assert answer["selected"] == [1, 2]

    plugins = ["--selector", "strongest", "--estimator", "cautious"]
    small = ["--network", "sim", "--frames", "60", "--trace", "10mbit", "--local-keyframes", "1"]
    (device,) = adaptslam("run", *plugins, *small, "--out", folder / "run", "--json")["devices"]
    assert device["global_selector"] == "strongest"
    assert device["keyframes"]["uploaded"] > 2
    with (folder / "run" / "device-1" / "windows.csv").open() as windows:
        assert max(float(row["estimate_bps"]) for row in csv.DictReader(windows)) == 2e6
