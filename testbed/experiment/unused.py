"""Warns of settings that the chosen way to offload has no use for."""

from testbed.settings.model import DeviceSettings

_OF_KEYFRAMES = (
    "global_selector",
    "reading",
    "slot",
    "keyframe_bytes",
    "upload_fraction",
    "encoding",
)
_UNUSED = {
    "keyframes": ("codec",),
    "frames": (*_OF_KEYFRAMES, "device_keyframes"),
    "none": (*_OF_KEYFRAMES, "codec", "estimator", "window"),
}


def unused_settings(settings: DeviceSettings) -> list[str]:
    """A warning, if any of them differs from its default."""
    defaults = DeviceSettings()
    given = [
        key for key in _UNUSED[settings.offload] if getattr(settings, key) != getattr(defaults, key)
    ]
    return [f"offload {settings.offload} does NOT use {', '.join(given)}."] if given else []
