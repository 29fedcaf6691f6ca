"""Models the energy of a device's processor and radio, and reads the radios' power models."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.run_files import DeviceFiles
from testbed.results.schema import Energy
from testbed.settings.model import DeviceSettings, explain
from testbed.settings.profile import Profile, load_profile
from testbed.text.toml import read_toml

_Amount = Annotated[float, Field(ge=0, le=1e6)]


class Radio(BaseModel):
    """Power is base + up * rate + down * rate while data moves, and the tail's after that."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    format: Literal[1] = 1
    base_mw: _Amount
    up_mw_per_mbps: _Amount
    down_mw_per_mbps: _Amount
    tail_mw: _Amount
    tail_s: _Amount
    source: str = "not stated"


_HUANG = "a phone of 2012, by Huang et al., MobiSys 2012"
_LTE = Radio(
    base_mw=1288.04,
    up_mw_per_mbps=438.39,
    down_mw_per_mbps=51.97,
    tail_mw=1060,
    tail_s=11.576,
    source=_HUANG,
)
RADIOS = {
    "lte": _LTE,
    # Lines through the transfers in SIGCOMM21-5G/artifact: 77 mW per Mbit/s up on LTE, 32 on 5G.
    "5g": _LTE.model_copy(
        update={
            "up_mw_per_mbps": _LTE.up_mw_per_mbps * 32 / 77,
            "source": "an estimate: lte, with a bit sent costing 32/77 as much, as on low-band 5G "
            "in SIGCOMM21-5G/artifact",
        }
    ),
    "wifi": Radio(
        base_mw=132.86,
        up_mw_per_mbps=283.17,
        down_mw_per_mbps=137.01,
        tail_mw=119.3,
        tail_s=0.238,
        source=_HUANG,
    ),
}


def load_radio(name: str) -> Radio:
    """A built-in power model, or a file's."""
    if name in RADIOS:
        return RADIOS[name]
    if not (path := Path(name)).exists():
        raise InputError(f"the radio {name!r} is neither a file nor one of {', '.join(RADIOS)}")
    try:
        return Radio.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path} is not a radio's power model: {explain(error, Radio)}") from None


def radio_energy_j(
    radio: Radio, times_s: Array, window_s: float, up_bits: Array, down_bits: Array, rate_bps: Array
) -> float:
    """Each window's bits move at its start, at its rate. The last tail runs to its end."""
    moves = up_bits + down_bits > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        active_s = np.fmin((up_bits + down_bits) / rate_bps, window_s)[moves]
    idle_s = np.diff(times_s[moves], append=np.inf) - active_s
    millijoules = (
        radio.base_mw * active_s.sum()
        + radio.up_mw_per_mbps * up_bits.sum() / 1e6
        + radio.down_mw_per_mbps * down_bits.sum() / 1e6
        + radio.tail_mw * np.clip(idle_s, 0, radio.tail_s).sum()
    )
    return float(millijoules) / 1000


def cpu_energy_j(profile: Profile, duration_s: float, cpu_s: float) -> float | None:
    """Power rises in a straight line from idle to all cores busy. None if it has no watts."""
    if profile.idle_w is None or profile.busy_w is None:
        return None
    return profile.idle_w * duration_s + (profile.busy_w - profile.idle_w) * cpu_s / profile.cores


def model_energy(device: DeviceFiles, settings: DeviceSettings, duration_s: float) -> None:
    """Put the joules, and the sources of the power figures, into the device's entry."""
    entry, windows = device.entry, device.windows
    radio, profile = load_radio(settings.radio), load_profile(settings.device_profile)
    capacity_bps = windows["capacity_bps"]
    radio_j = radio_energy_j(
        radio,
        windows["time_s"],
        settings.window,
        windows["sent_bits"],
        np.nan_to_num(windows["received_bits"]),
        np.where(np.isnan(capacity_bps), windows["estimate_bps"], capacity_bps),
    )
    sources = {"radio": f"{Path(settings.radio).name}: {radio.source}"} if entry.uses_edge else {}
    cpu_j = None
    if profile is not None and (cpu_s := entry.cpu_s) is not None:
        if entry.host_quota:  # The host's seconds become the profile's.
            cpu_s *= (entry.cpu_limit or 1.0) / entry.host_quota
        cpu_j = cpu_energy_j(profile, duration_s, cpu_s)
        if cpu_j is not None:
            name = Path(settings.device_profile or "reference").name
            sources["cpu"] = f"{name}: {profile.power_source or 'not stated'}"
    total_j = None if cpu_j is None else cpu_j + radio_j
    entry.energy_j = Energy(cpu=cpu_j, radio=radio_j, total=total_j)
    entry.energy_sources = sources
