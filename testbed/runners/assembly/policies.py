"""Makes a device's uplink policy: from a file, from an installed package, or from a selector."""

import functools
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType

from slam_core.plugins import POLICIES, PluginError, blaming, load_plugin, plugin_names
from slam_core.selection import Selector, make_selector, selector_names
from slam_core.selection.registry import checked
from slam_device.uplink.policies.adapter import policy_of
from slam_device.uplink.policy import Policy
from testbed.settings.built_in import path_within
from testbed.settings.model import DeviceSettings


def make_policy(settings: DeviceSettings, seed: int) -> Policy:
    """A new one. Raises PluginError if the settings give none."""
    name = settings.policy or settings.selectors[1]
    kind = _class_of(name) if settings.policy else None
    if kind is None:
        selector = make_selector(name, seed)
    elif issubclass(kind, Selector):
        selector = checked(kind.__name__, kind, seed)
    else:
        signature = inspect.signature(kind)
        try:
            signature.bind(**settings.policy_arg)
        except TypeError as error:
            raise PluginError(
                f"--policy-arg does not suit {kind.__name__}{signature}: {error}"
            ) from None
        with blaming(f"the policy {kind.__name__} cannot be made"):
            return kind(**settings.policy_arg)
    uploads = settings.keyframe_bytes, settings.upload_fraction, settings.reading, settings.slot
    return policy_of(selector, *uploads)


def unused_by_policy(settings: DeviceSettings) -> tuple[str, ...]:
    """The settings that have no effect with this one."""
    if settings.policy is None:
        return ("policy_arg",)
    kind = _class_of(settings.policy)
    is_selector = kind is None or issubclass(kind, Selector)
    return ("global_selector", *(("policy_arg",) if is_selector else ("reading", "slot")))


def _class_of(name: str) -> type[Policy] | type[Selector] | None:
    """None for the name of a selector."""
    file, class_name = path_within("policy", name)
    if file.endswith(".py"):
        kind = _class_in(Path(file), class_name[1:])
    elif name in selector_names():
        return None
    elif name in plugin_names(POLICIES, {}):
        kind = load_plugin(POLICIES, name, {})
    else:
        known = ", ".join([*selector_names(), *plugin_names(POLICIES, {})])
        raise PluginError(f"unknown policy {name!r}; give FILE.py:CLASS, or one of: {known}")
    if not (isinstance(kind, type) and issubclass(kind, Policy | Selector)):
        raise PluginError(f"the policy {name} is no subclass of adaptslam.Policy")
    if getattr(kind, "decide", None) is Policy.decide:
        raise PluginError(f"the policy {name} does not define decide(self, state)")
    return kind


def _class_in(path: Path, class_name: str) -> object:
    if not path.is_file():
        raise PluginError(f"the policy's file {path} does not exist")
    module = _load(path.resolve(), path.read_bytes())
    if class_name in vars(module):
        return vars(module)[class_name]
    own = {
        name: each
        for name, each in inspect.getmembers(module, inspect.isclass)
        if issubclass(each, Policy | Selector) and each.__module__ == module.__name__
    }
    if len(own) == 1 and not class_name:
        return next(iter(own.values()))
    lack = f"has no class {class_name}" if class_name else f"needs a class, as in {path.name}:CLASS"
    raise PluginError(f"{path} {lack}; its policies are: {', '.join(own) or 'none'}")


@functools.cache
def _load(path: Path, source: bytes) -> ModuleType:
    """Run the file as a module, which can import those beside it. It leaves no bytecode."""
    spec = importlib.util.spec_from_file_location(f"adaptslam_policy_{abs(hash(path))}", path)
    assert spec is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    with blaming(f"the policy's file {path} cannot be loaded"):
        exec(compile(source, path, "exec"), vars(module))
    return module
