import re
import shutil
from pathlib import Path

import pytest

from testbed.errors import InputError
from testbed.sweep import draws
from testbed.sweep.file import narrow, read_sweep
from testbed.sweep.folder import SweepFolder
from testbed.sweep.plan import make_plan
from testbed.sweep.runner import notes_before

REPOSITORY = Path(__file__).parents[3]
GRID = """
trials = 2
[settings]
seed = 7
rtt-ms = 5
[grid]
link = [{label = "slow", trace = "1mbit", rtt_ms = 90}, {label = "fast", trace = "9mbit"}]
selector = ["uniform", "adaptslam"]
"""


def column(plan, *keys):
    return [tuple(options[key] for key in keys) for options in plan.runs.values()]


def test_a_grid_runs_every_cell_trial_by_trial(plan_of):
    plan = plan_of(GRID)
    assert column(plan, "seed", "trace", "rtt_ms", "selector") == [
        (seed, *link, selector)
        for seed in (7, 8)
        for link in (("1mbit", 90), ("9mbit", 5))
        for selector in ("uniform", "adaptslam")
    ]
    (layout,) = plan.experiments
    assert (layout.compare, layout.x, layout.reference) == ("selector", "link", "adaptslam")


def test_set_picks_replaces_and_adds_and_runs_keep_their_names(plan_of):
    whole = plan_of(GRID)
    assert set(plan_of(GRID, "link=slow", "selector=uniform", trials=1).runs) < set(whole.runs)
    assert set(plan_of(GRID, "window=0.25", "seed=7").runs) == set(whole.runs)
    plan = plan_of(GRID, "link=fast", "selector=orbbuf", "local-keyframes=4,6", trials=1)
    assert column(plan, "selector", "local_keyframes") == [("orbbuf", 4), ("orbbuf", 6)]


def test_a_file_as_windows_saves_it_gives_the_same_plan(plan_of, tmp_path):
    expected = plan_of(GRID)
    (tmp_path / "sweep.toml").write_text(GRID, encoding="utf-16", newline="\r\n")
    assert make_plan(*read_sweep(tmp_path / "sweep.toml"), None) == expected


@pytest.mark.parametrize(
    ("text", "changes", "cause"),
    [
        ("", [], "nothing to run"),
        ("[grid\n", [], "not valid TOML.*line 1"),
        ("selector = 'full'", [], r"go under \[settings\] or \[grid\]"),
        ("trials =\u00a03", [], r"line 1.*trials =.*retype the no-break space"),
        ("trials = 0", [], "trials: input should be greater"),
        ("[grid]\ntrials = 3", [], "top of the file"),
        ("[grid]\nselector = 'full'", [], "must be a list"),
        ("[grid]\nselecter = ['full']", [], "did you mean selector"),
        ("[grid]\nloss = [0, 2]", [], "loss is 2"),
        ("[grid]\ncpu = [1, 1]", [], "'1' twice"),
        ("[grid]\ncpu = [1, 1.0]", [], "give the same settings"),
        ("[grid]\nlink = [{trace = '1mbit'}]", [], "needs a label"),
        ("[settings]\ncpu = 1\n[grid]\ncpu = [2]", [], "in both"),
        ("[settings]\nout = 'x'", [], "remove 'out'"),
        ("[settings]\nsequence = 'V9'", [], "--data or ADAPTSLAM_DATA"),
        ("trials = 2\n[grid]\nseed = [0, 1]", [], "would share runs"),
        (GRID + "[draw]\nscene = true", [], r"draw.scene is True, but \[draw\] takes"),
        (GRID + "[draw]\nstart_frame = 0", [], "draw.start_frame is 0"),
        (GRID + "[draw]\ntrace_offset = nan", [], "draw.trace_offset is nan"),
        (GRID + "[draw]\nseed = false\nstart_frame = 1\nwindow_phase = false", [], "the same run"),
        (GRID + "[report]\nalso = ['joules']", [], "report.also must be one of"),
        ("include = ['sweep.toml']", [], "includes itself"),
        ("trials = 1000000\n[grid]\ncpu = [1]", [], "limit is 100,000"),
        (GRID + "[report]\nx = 'trace'", [], "not an axis"),
        (GRID + "[report]\nmetric = 'ate'", [], "must be one of ate_final_m"),
        (GRID + "[report]\nreference = 'slow'", [], "not a value of selector"),
        (GRID, ["link=medium"], "it has slow, fast"),
        (GRID, ["trace=2mbit"], "link and trace both set trace"),
        (GRID, ["colour=red"], "neither a run option nor an axis"),
        (GRID, ["cpu"], "KEY=A,B"),
        (GRID, ["local_selector=full", "global_selector=full"], "selector has no effect"),
    ],
)
def test_a_bad_sweep_is_refused_with_its_cause(plan_of, text, changes, cause):
    with pytest.raises(InputError, match=cause):
        plan_of(text, *changes)


def test_a_comment_in_a_legacy_code_page_is_no_obstacle(tmp_path):
    path = tmp_path / "sweep.toml"
    path.write_bytes("# Café\ntrials = 3\n[grid]\ncpu = [1]".encode("cp1252"))
    _, (experiment,) = read_sweep(path)
    assert experiment.trials == 3


def test_a_missing_sequence_is_refused_with_the_whole_path_that_was_searched(monkeypatch):
    monkeypatch.chdir(REPOSITORY)
    searched = re.escape(str(REPOSITORY.resolve() / "sweeps"))
    with pytest.raises(InputError, match=f"'V1_02_medium' is not in {searched};"):
        make_plan(*read_sweep(Path("sweeps/latency.toml")), None)


def test_a_name_that_fits_two_sequences_is_refused(plan_of, tmp_path):
    data, text = tmp_path / "data", "[settings]\nsequence = '00'"
    for place in ("kitti/sequences/00", "own/00"):
        (data / place).mkdir(parents=True)
    with pytest.raises(InputError, match="could be"):
        plan_of(text, data=data)
    plan = plan_of(text, "sequence=sequences/00", data=data)
    assert column(plan, "sequence") == [(str(data / "kitti/sequences/00"),)]


def test_the_papers_sweeps_find_the_downloads_and_have_the_documented_sizes(tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "_trace_duration_s", lambda *names: 100.0)  # some need a download
    places = ["euroc/V1_01_easy", "euroc/vicon_room1/V1_02_medium/V1_02_medium", "V1_03_difficult"]
    places += ["tumvi/dataset-room1_512_16", "tumvi/dataset-room6_512_16"]
    others = ["kitti/sequences/00", "rgbd_dataset_freiburg1_xyz", "MH_01_easy"]
    for place in [*places, *others, "MH_05_difficult", "hololens"]:
        (tmp_path / place / "mav0").mkdir(parents=True)
    page = (REPOSITORY / "docs" / "sweeps.md").read_text()
    sizes = dict(re.findall(r"^\| `(.*\.toml)` .* ([\d,]+) \|$", page, re.M))
    assert set(sizes) == {path.name for path in (REPOSITORY / "sweeps").glob("*.toml")}
    for name, size in sizes.items():
        plan = make_plan(*read_sweep(REPOSITORY / "sweeps" / name), tmp_path)
        assert f"{len(plan.runs):,}" == size

    title, experiments = read_sweep(REPOSITORY / "sweeps" / "paper.toml")
    plan = make_plan(title, experiments, tmp_path)
    assert set(column(plan, "sequence")) == {(str(tmp_path / place),) for place in places}
    narrowed = make_plan(title, narrow(experiments, ["sequence=demo"]), None, trials=1)
    assert set(column(narrowed, "sequence", "seed")) == {("demo", 0)}


def test_a_released_sweep_goes_on_with_its_defaults_and_a_new_one_shares_no_run_with_it(tmp_path):
    stored = REPOSITORY / "tests/promises/stored"
    folder = SweepFolder(shutil.copytree(stored / "sweep-format-1", tmp_path / "sweep"))
    released, sweep = set(folder.plan().runs), read_sweep(stored / "sweep-format-1.toml")
    assert released.isdisjoint(make_plan(*sweep, None).runs)
    for _ in range(2):  # the second time, the plan is the one that this version wrote
        plan = make_plan(*sweep, None, 2, folder.earlier_plan())
        assert released < set(plan.runs)
        assert set(column(plan, "reading", "slot")) == {("backlog", 0)}
        assert set(column(plan, "device_profile", "edge_profile")) == {("instant", "instant")}
        assert set(column(plan, "seed", "start_frame", "window_phase")) == {(0, 0, 0), (1, 0, 0)}
        assert "goes on as it was" in notes_before(plan, folder)[0]
        with folder.claimed(plan):
            pass
    emulated = narrow(sweep[1], ["network=mininet"])
    for options in make_plan(sweep[0], emulated, None, 1, folder.earlier_plan()).runs.values():
        assert "device_profile" not in options


def test_a_bag_is_found_deep_in_the_data_folder(plan_of, tmp_path):
    (bag := tmp_path / "data/monday/lab/walk.bag").parent.mkdir(parents=True)
    bag.touch()
    plan = plan_of("[settings]\nsequence = 'walk.bag'", data=tmp_path / "data")
    assert [run["sequence"] for run in plan.runs.values()] == [str(bag)]
