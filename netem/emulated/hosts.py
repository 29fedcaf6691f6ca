"""Mininet hosts and veth pairs, each released by an ExitStack and not by Mininet's cleanup."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

from netem import processes
from netem.errors import NetemError


class Probe:
    """A running program of `probe`."""

    def __init__(self, process: subprocess.Popen, what: str, host_address: str) -> None:
        self.process, self.what = process, what
        self.address = host_address, int(processes.read_line(process, what))

    def tell(self, *arguments: object) -> None:
        processes.tell(self.process, self.what, arguments)

    def result(self, wait_s: float = 0.0) -> Any:
        """What it returns, which is expected within `wait_s`."""
        timeout_s = wait_s + processes.DEADLINE_S
        return json.loads(processes.read_line(self.process, self.what, timeout_s))


class Host:
    """A network namespace. It has no name, and ends with the last process in it."""

    def __init__(self, node: Any, owner: ExitStack, address: str) -> None:
        self.name: str = node.name
        self.address = address
        self.node = node
        self._owner = owner

    def start(self, argv: Sequence[str], **options: Any) -> subprocess.Popen:
        """Start a program here. It is killed when the network closes or this thread ends."""
        process = self._spawn(argv, **options)
        self._owner.callback(processes.kill, process)
        return process

    def start_helper(self, argv: Sequence[str], **options: Any) -> subprocess.Popen:
        """As `start`, with pipes, the system's tools on its PATH, and no pool of BLAS threads."""
        return self.start(argv, **_helper_options(), **options)

    def start_probe(self, role: Callable[..., object], **options: Any) -> "Probe":
        """Start one of the programs of `probe`. It waits for its arguments."""
        argv = processes.python_module(role.__module__, role.__name__)
        what = f"the probe {role.__name__} on {self.name}"
        return Probe(self.start_helper(argv, **options), what, self.address)

    def run(self, argv: Sequence[str], lines: Sequence[str] = ()) -> None:
        """Run a tool here to its end, with `lines` as its input. A failure is an error."""
        process = self._spawn(argv, **_helper_options())
        try:
            _, said = process.communicate("\n".join([*lines, ""]).encode(), processes.DEADLINE_S)
        except subprocess.TimeoutExpired:
            raise NetemError(f"`{' '.join(argv)}` hung on the host {self.name}") from None
        finally:
            processes.kill(process)
        if process.returncode:
            cause = " ".join(said.decode(errors="replace").split())
            raise NetemError(f"`{' '.join(argv)}` failed on the host {self.name}: {cause}")

    def set_sysctls(self, values: Mapping[str, object]) -> None:
        """Set those of these `net` settings that the kernel has. They belong to the namespace."""
        self.run(["sysctl", "-q", "-e", "-w", *(f"net.{k}={v}" for k, v in values.items())])

    def _spawn(self, argv: Sequence[str], **options: Any) -> subprocess.Popen:
        mnexec = shutil.which("mnexec", path=processes.tool_path()) or "mnexec"
        return processes.spawn([mnexec, "-a", str(self.node.pid), *argv], **options)


class Hosts:
    """A Mininet network without controller or switches, whose every part `owner` releases."""

    def __init__(self, owner: ExitStack) -> None:
        self._owner = owner
        self._network, self._node_class = _mininet()

    def add(self, name: str, address: str = "") -> Host:
        node = self._network.addHost(name, cls=self._node_class, ip=None)
        # Not Mininet's `stop`, which talks to each shell and fails if an interrupt left one busy.
        self._owner.callback(node.cleanup)
        self._owner.callback(processes.kill, node.shell)
        return Host(node, self._owner, address)

    def add_veth(self, one: Host, name: str, other: Host, other_name: str) -> tuple[str, str]:
        """Join two hosts by interfaces of these names, still down. Gives their MAC addresses."""
        try:
            link = self._network.addLink(
                one.node,
                other.node,
                intfName1=name,
                intfName2=other_name,
                params1={"up": None},
                params2={"up": None},
            )
        except Exception as error:  # Mininet raises nothing narrower
            raise NetemError(f"cannot make a veth pair: {error}") from error
        return link.intf1.mac, link.intf2.mac


def _helper_options() -> dict[str, Any]:
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    changes = {"PATH": processes.tool_path(), "OPENBLAS_NUM_THREADS": "1", "LC_ALL": "C"}
    return {**pipes, "env": {**os.environ, **changes}}


@contextmanager
def _without_distutils() -> Iterator[None]:
    """Mininet imports one name from distutils, only for Open vSwitch, which is not used here.

    Python 3.12 dropped distutils, and setuptools takes a third of a second to supply it.
    """
    stand_in = ModuleType("distutils.version")
    vars(stand_in)["StrictVersion"] = None
    installed = sys.modules.setdefault(stand_in.__name__, stand_in)
    try:
        yield
    finally:
        if installed is stand_in:
            del sys.modules[stand_in.__name__]


def _mininet() -> tuple[Any, type]:
    """An empty network, and the class of its hosts."""
    with warnings.catch_warnings(), _without_distutils():
        warnings.simplefilter("ignore")  # about escapes in its patterns
        from mininet.net import Mininet
        from mininet.node import Host as Node

    class Network(Mininet):
        def __init__(self) -> None:
            # Mininet's own start-up raises machine-wide sysctls and leaves them raised.
            was_inited, Mininet.inited = Mininet.inited, True
            try:
                super().__init__(controller=None, build=False)
            finally:
                Mininet.inited = was_inited

    class NodeThatDiesWithParent(Node):
        isSetup = True  # Mininet's own check exits the interpreter; preflight has made ours

        def _popen(self, cmd: list[str], **options: Any) -> subprocess.Popen:
            options.update(start_new_session=False, close_fds=True, env=_helper_options()["env"])
            return processes.spawn(cmd, **options)  # mnexec starts the session

    return Network(), NodeThatDiesWithParent
