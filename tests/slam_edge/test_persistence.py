import io

import numpy as np
import pytest

from slam_core.errors import SlamError
from slam_edge.atlas import Atlas
from slam_edge.mapping.device_ids import ids_for
from slam_edge.persistence.saved_map import atlas_from_map, map_arrays
from slam_edge.persistence.state import atlas_from_state, state_arrays
from tests import scenes
from tests.slam_edge.players import SCENE, WIDE_RIG, Player, joint_error_m, other_looks

SINCE_THE_FIRST_FORMAT = ("maps_in_metres", "device_names", "keyframe_devices")


def stored(arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    file.seek(0)
    return dict(np.load(file, allow_pickle=False))


@pytest.fixture(scope="module")
def surveyor():
    return Player(Atlas(seed=0), "surveyor", scenes.DEPTH_RIG).play(range(22))


@pytest.fixture
def saved(surveyor):
    return stored(map_arrays(surveyor.edge.atlas))


@pytest.mark.parametrize("first_format", [False, True])
@pytest.mark.parametrize("rig", [WIDE_RIG, scenes.STEREO_RIG])
def test_a_device_extends_a_saved_map_which_does_not_move(surveyor, saved, first_format, rig):
    given = {name: saved[name] for name in saved.keys() - SINCE_THE_FIRST_FORMAT}
    atlas = atlas_from_map(given if first_format else saved, seed=0, in_metres=first_format)
    player = Player(atlas, "new", rig).play(range(18, 33))
    assert atlas.accepts(rig) and player.statistics["world"] == "saved/0"
    assert player.statistics["localised_s"] == pytest.approx(player.clock_s + SCENE.times_s[20])
    ours, true = player.positions()
    assert np.abs(ours - true @ surveyor.world[:3, :3].T - surveyor.world[:3, 3]).max() < 0.06

    again = map_arrays(atlas)
    assert again["device_names"].tolist() == ["saved" if first_format else "surveyor", "new"]
    assert len(again["keyframe_ids"]) == 22 + 15
    for name in ("world_from_camera", "landmark_positions", "observation_pixels"):
        assert np.array_equal(again[name][: len(saved[name])], saved[name])


def test_a_device_that_needs_gravity_stays_out_of_a_saved_map_without(saved):
    atlas = atlas_from_map(saved, seed=0)
    player = Player(atlas, "new", scenes.INERTIAL_RIG).play(range(6))
    assert not atlas.accepts(player.rig) and player.statistics["world"] == "new/0"


def test_a_look_alike_leaves_a_saved_map_as_it_was(saved):
    atlas = atlas_from_map(saved, seed=0)
    Player(atlas, "new", looks=other_looks(alike=[0])).play(range(22))
    assert [event.kind for event in atlas.events] == ["merged", "undone"]
    again = map_arrays(atlas, atlas.devices[0])
    assert all(np.array_equal(again[name], saved[name]) for name in saved)


def test_an_empty_map_and_an_empty_state_load():
    for atlas in (
        atlas_from_map(stored(map_arrays(Atlas(seed=0))), seed=0),
        atlas_from_state(stored(state_arrays(Atlas(seed=0))), seed=0),
    ):
        assert joint_error_m(Player(atlas, "new").play(range(6))) < 0.01


@pytest.mark.parametrize("lost", [[], [12, 13, 14]])
def test_a_restarted_edge_goes_on_with_its_devices(lost):
    atlas = Atlas(seed=0)
    a = Player(atlas, "a", scenes.INERTIAL_RIG).play(range(9), final=False)
    b = Player(atlas, "b").play(range(6, 12), final=False)
    state = stored(state_arrays(atlas))
    b.play(lost, final=False)
    restarted = atlas_from_state(state, seed=0)
    assert restarted.events == atlas.events
    a.reconnect(restarted), b.reconnect(restarted)
    b.play(range(12 + len(lost), 21)), a.play(range(9, 15))
    assert len(restarted.devices) == 2 and len(restarted.slam_map.separate_maps()) == 1
    assert len(b.edge.keyframe_ids()) == 15 - len(lost)
    assert joint_error_m(a, b, with_scale=False) < 0.02


def test_a_saved_map_still_stands_after_a_restart(saved):
    atlas = atlas_from_map(saved, seed=0)
    player = Player(atlas, "new").play(range(6), final=False)
    player.reconnect(atlas_from_state(stored(state_arrays(atlas)), seed=0))
    again = map_arrays(player.play(range(6, 12)).edge.atlas)
    assert np.array_equal(again["world_from_camera"][:22], saved["world_from_camera"])


def test_ids_that_were_given_after_the_state_was_saved_name_no_other_landmark():
    atlas = Atlas(seed=0)
    a, b = Player(atlas, "a").play(range(3)), Player(atlas, "b").play(range(3))
    state, known = stored(state_arrays(atlas)), atlas.slam_map.landmark_count
    a.play(range(3, 18))
    stale = ids_for(b.edge.slam_map, b.edge.device, known + np.arange(len(SCENE.seen[4])))
    restarted = atlas_from_state(state, seed=0)
    a.reconnect(restarted), b.reconnect(restarted)
    made = a.play(range(3, 18)).edge.slam_map.landmark_count
    b.edge.add_keyframe(b.keyframe(4, ids=stale))
    slam_map = restarted.slam_map
    assert (
        slam_map.observed[slam_map.observation_range(slam_map.keyframe_count - 1)] >= made
    ).all()


def damaged(arrays):
    """Each array missing, cut short, and with values that are out of range."""
    for name, values in arrays.items():
        yield {other: arrays[other] for other in arrays if other != name}
        yield arrays | {name: values[:-1]}
        if values.dtype.kind in "if":
            for value in (-7, 10**9) if values.dtype.kind == "i" else (np.nan,):
                yield arrays | {name: np.full_like(values, value)}


@pytest.mark.parametrize(
    ("store", "load"), [(map_arrays, atlas_from_map), (state_arrays, atlas_from_state)]
)
def test_damaged_arrays_are_refused_or_work(saved, store, load):
    atlas = atlas_from_map(saved, seed=0)
    Player(atlas, "a").play(range(3))
    refused = 0
    for arrays in damaged(stored(store(atlas))):
        try:
            loaded = load(arrays, seed=0)
        except SlamError:
            refused += 1
        else:
            map_arrays(loaded)
    assert refused > 30
