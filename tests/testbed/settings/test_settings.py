import gzip
import inspect
import re

import pytest

from testbed.commands import run
from testbed.errors import InputError
from testbed.settings.file import load_settings, write_settings
from testbed.settings.model import RunSettings, make_settings
from testbed.traces.store import DEFAULT_TRACE

TEXT = '# Größe\n\ntrace = "40mbit"\ntrace-scale = 0.5\nrtt_ms = 40\n'


def load(tmp_path, content, options=None, device_options=()):
    path = tmp_path / "run.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_settings(path, options or {}, device_options)


def test_every_option_is_a_key_and_every_key_an_option():
    options = set(inspect.signature(run.command).parameters) - {"config", "as_json"}
    assert options - {"device_options"} == set(RunSettings.model_fields) - {"device"}


def test_defaults():
    assert RunSettings().trace == DEFAULT_TRACE
    assert RunSettings().local_map == (10, 9)
    assert RunSettings(sensor="mono-inertial").local_map == (25, 10)
    assert RunSettings(fixed_keyframes=0).local_map == (10, 0)
    assert RunSettings(selector="full", local_selector="random").selectors == ("random", "full")


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
    ids=["plain", "bom", "utf-16", "code-page", "crlf", "cr", "gzip"],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    settings = load(tmp_path, content)
    assert (settings.trace, settings.trace_scale, settings.rtt_ms) == ("40mbit", 0.5, 40)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("selecter = 'full'", "unknown key 'selecter' (did you mean selector?)"),
        ("seed = 1\ncpu = 0,5", "line 2, column 8): cpu = 0,5"),
        ("cpu = '0,5'", "cpu is '0,5', but should be a valid number"),
        ("cpu =\u00a01\n", "retype the no-break space"),
        ("trace = \u201cfoot1\u201d\n", "retype the left double quotation mark"),
        ("loss = 5", "loss is 5, but should be less than 1"),
        ("frames = true", "frames is True, but should be a number"),
        ("frames = 1.5", "frames is 1.5"),
        ("window = nan", "finite"),
        ("sensor = 'lidar'", "'stereo-inertial' or 'rgbd'"),
        ("rtt-ms = 1\nrtt_ms = 2", "rtt_ms is set twice"),
        ('sequence = "data\\new"', "single quotes"),
        ("sequence = 'Größe'".encode("cp1252"), "UTF-8"),
        ("device = 2", "did you mean devices?"),
        ("[device.2]\ncpu = 1", "settings for device 2, but devices is 1"),
        ("[device.1]\ncpu = -1", "device 1: cpu is -1"),
        ("[device.1]\nseed = 1", "seed is a setting of the whole run"),
        ("shared_link = true\n[[device]]\ntrace = 'foot1'", "all devices share one link"),
        pytest.param("#" * 2**21, "limit", id="huge"),
        pytest.param("a = " + "[" * 9999, "not valid TOML", id="deep"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        load(tmp_path, content)
    assert "run.toml" in str(caught.value)


def test_options_override_the_file_and_a_devices_own_settings_override_both(tmp_path):
    settings = load(
        tmp_path,
        "cpu = 1\nlocal_selector = 'orbbuf'\n[[device]]\n[[device]]\ntrace = 'foot3'\ncpu = 0.25",
        {"cpu": 2.0, "selector": "full", "seed": None},
        ["1.trace-scale=0.5"],
    )
    assert [(own.cpu, own.trace, own.trace_scale) for own in settings.each_device] == [
        (2.0, DEFAULT_TRACE, 0.5),
        (0.25, "foot3", 1.0),
    ]
    assert settings.selectors == ("full", "full")


def test_an_empty_file_gives_the_defaults_and_a_warning(tmp_path, capsys):
    assert load(tmp_path, "") == RunSettings()
    assert "sets nothing" in capsys.readouterr().err


def test_a_device_option_of_another_form_is_refused():
    with pytest.raises(InputError, match=r"N\.KEY=VALUE"):
        load_settings(None, {}, ["cpu=1"])


def test_paths_in_a_file_start_from_its_folder(tmp_path):
    (tmp_path / "walk.csv").touch()
    (tmp_path / "demo").mkdir()
    settings = load(tmp_path, "trace = 'walk.csv'\nsequence = 'demo'")
    assert (settings.trace, settings.sequence) == (str(tmp_path / "walk.csv"), "demo")


def test_saved_settings_repeat_the_run_from_any_folder(tmp_path, monkeypatch):
    folder = tmp_path / 'a "b" \\ é'
    folder.mkdir()
    monkeypatch.chdir(tmp_path)
    values = {"sequence": folder.name, "devices": 2, "device": {2: {"cpu": "0.5"}}, "out": "x"}
    write_settings(tmp_path / "config.toml", make_settings(values))
    monkeypatch.chdir("/")
    expected = {"sequence": folder, "out": None, "local_keyframes": 10, "fixed_keyframes": 9}
    assert load_settings(tmp_path / "config.toml", {}) == make_settings(values | expected)


def test_a_common_map_that_cannot_work_is_refused():
    with pytest.raises(InputError, match="shared_map needs an edge"):
        make_settings({"shared_map": True, "offload": "none"})
    with pytest.raises(InputError, match="--own-maps cannot go with map"):
        load_settings(None, {"map": "map.npz", "shared_map": False})
    one_sends = {"devices": 2, "offload": "none", "device": {2: {"offload": "frames"}}}
    devices = make_settings({"map": "map.npz", **one_sends}).each_device
    assert [each.reaches_the_edge for each in devices] == [False, True]


def test_settings_saved_before_profiles_mean_instant_computing_under_sim(tmp_path):
    write_settings(today := tmp_path / "today.toml", make_settings({"network": "sim", "cpu": 0.2}))
    lines = today.read_text().splitlines(keepends=True)
    (old := tmp_path / "old.toml").write_text("".join(x for x in lines if "radio =" not in x))

    def profiles(path, **options):
        settings = load_settings(path, options)
        return settings.device_profile, settings.edge_profile

    assert profiles(today) == profiles(old, network="mininet") == (None, None)
    assert profiles(old) == ("instant", "instant")
    assert profiles(old, device_profile="pi4") == ("pi4", "instant")
