import pytest

from testbed.errors import InputError
from testbed.runners.profiling import host_quotas, quota_on
from testbed.settings.built_in import BUILT_IN_PROFILES
from testbed.settings.model import make_settings
from testbed.settings.profile import PROFILES, Profile, load_profile, write_profile


def test_built_in_profiles_survive_a_file_and_only_the_reference_is_measured(tmp_path):
    assert {*PROFILES, "instant"} == set(BUILT_IN_PROFILES)
    for name, profile in PROFILES.items():
        write_profile(path := tmp_path / "machine.toml", profile)
        assert load_profile(str(path)) == profile == load_profile(name)
        assert (profile.source == "measured") == (name == "reference")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "speed is missing"),
        ("speed = 0", "speed is 0"),
        ("speed = nan", "finite"),
        ("speed = 1\ncores = true", "cores is True"),
        ("speed = 1\ncore = 2", "did you mean cores"),
        ("speed = 1\nidle_w = 3\nbusy_w = 2", "idle <= busy"),
        ("speed = 0,5", "line 1"),
    ],
)
def test_a_bad_profile_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "machine.toml").write_text(text + "\n")
    with pytest.raises(InputError, match=f"machine.toml.*{cause}"):
        load_profile(str(path))


def test_a_quota_does_the_profiles_work_and_a_slow_host_is_refused():
    fast, slow = Profile(speed=2.0, cores=2), Profile(speed=0.5, cores=8)
    assert quota_on(fast, "reference", None) == 0.5
    assert quota_on(fast, "reference", 4) == 2.0
    assert quota_on(slow, "reference", 0.25) == 0.5
    for host, cores in ((slow, None), (slow, 2), (fast, 6)):
        with pytest.raises(InputError, match="too slow"):
            quota_on(host, "reference", cores)


def test_without_a_profile_limits_are_cores_of_this_host_and_instant_is_refused():
    values = {"network": "mininet", "devices": 2, "device": {2: {"cpu": 0.3}}, "edge_cpu": 2}
    assert host_quotas(make_settings(values), pytest.fail) == ([None, 0.3], 2)
    with pytest.raises(InputError, match="instant needs --network sim"):
        host_quotas(make_settings(values | {"edge_profile": "instant"}), pytest.fail)
