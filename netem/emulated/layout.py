"""Builds the hosts of one link and routes them:

    device ─┐
    device ─┴─ access ─── path ─── core ─── edge

With tc, `access` queues and shapes the uplink, `core` the downlink, and `path` delays and drops in
both directions; a link without delay or loss has no `path`. The packet-level link does it all on
`path`. The queues sit away from the senders, because TCP holds back when it can see its own
packets waiting in a local queue.
"""

from collections.abc import Mapping
from typing import NamedTuple

from netem.emulated.hosts import Host, Hosts
from netem.link import MAX_TIMEOUT_S

# From the range set aside for benchmarks (RFC 2544). No host has a route out of the topology.
EDGE_ADDRESS = "198.18.0.1"
INWARD = "inward"  # on `access` and `core`, the interface that faces the other
TO_ACCESS, TO_CORE = "to-access", "to-core"  # the interfaces of `path`

_QUIET = {"ipv6.conf.all.disable_ipv6": 1, "ipv6.conf.default.disable_ipv6": 1}
_ROUTER = _QUIET | {"ipv4.ip_forward": 1, "ipv4.conf.all.rp_filter": 0}
_ROUTER |= {"ipv4.conf.default.rp_filter": 0}
# A namespace inherits some of these from the machine. Fixed, they make results portable.
_END_HOST = _QUIET | {
    "ipv4.tcp_slow_start_after_idle": 0,
    "ipv4.tcp_no_metrics_save": 1,
    "ipv4.tcp_rto_max_ms": round(1e3 * MAX_TIMEOUT_S),  # Linux 6.15 and later
    "ipv4.tcp_retries2": 255,  # with that cap, the default 15 would give up after 30 s
}
# Only ever a next hop, whose MAC address is fixed: ARP would not survive an outage.
_GATEWAY = "198.18.0.254"


class Middle(NamedTuple):
    """The hosts between a link's devices and the edge."""

    access: Host
    path: Host | None
    core: Host


def add_edge(hosts: Hosts) -> Host:
    return _add_end_host(hosts, "edge", EDGE_ADDRESS)


def add_device(hosts: Hosts, index: int) -> Host:
    """A device, or the source of a link's cross traffic."""
    return _add_end_host(hosts, f"device{index + 1}", f"198.19.{index // 250}.{index % 250 + 1}")


def add_link(
    hosts: Hosts,
    index: int,
    devices: Mapping[int, Host],
    edge: Host,
    congestion: str,
    *,
    with_path: bool,
) -> Middle:
    """Join `devices` to the edge. The link is neither shaped nor delayed yet."""
    access, core = hosts.add(f"access{index + 1}"), hosts.add(f"core{index + 1}")
    access.set_sysctls(_ROUTER)
    core.set_sysctls(_ROUTER)
    path = hosts.add(f"path{index + 1}") if with_path else None
    if path:
        path.set_sysctls(_QUIET)
        access_mac, _ = hosts.add_veth(access, INWARD, path, TO_ACCESS)
        core_mac, _ = hosts.add_veth(core, INWARD, path, TO_CORE)
        _ip(path, [f"link set {TO_ACCESS} up", f"link set {TO_CORE} up"])
    else:
        access_mac, core_mac = hosts.add_veth(access, INWARD, core, INWARD)

    at_access = _routes(INWARD, core_mac, [edge.address])
    for number, device in devices.items():
        device_mac, gateway_mac = hosts.add_veth(device, "eth0", access, f"device{number + 1}")
        _attach(device, "eth0", gateway_mac, [edge.address], congestion)
        at_access += _routes(f"device{number + 1}", device_mac, [device.address])
    _ip(access, at_access)

    addresses = [device.address for device in devices.values()]
    edge_mac, gateway_mac = hosts.add_veth(edge, f"link{index + 1}", core, "edge")
    _attach(edge, f"link{index + 1}", gateway_mac, addresses, congestion)
    _ip(core, _routes(INWARD, access_mac, addresses) + _routes("edge", edge_mac, [edge.address]))
    return Middle(access, path, core)


def bridge(path: Host) -> None:
    """Let the kernel carry frames across `path`."""
    ports = [f"link set {port} master span" for port in (TO_ACCESS, TO_CORE)]
    _ip(path, ["link add name span type bridge mcast_snooping 0", *ports, "link set dev span up"])


def complete_checksums(middle: Middle) -> None:
    """Turn checksum offload off: the packet-level link would forward unfinished checksums."""
    for router in (middle.access, middle.core):
        _turn_off(router, INWARD, "tx")


def _add_end_host(hosts: Hosts, name: str, address: str) -> Host:
    host = hosts.add(name, address)
    host.set_sysctls(_END_HOST)
    _ip(host, [f"address add {address}/32 dev lo"])
    return host


def _attach(
    host: Host, interface: str, gateway_mac: str, destinations: list[str], congestion: str
) -> None:
    # With these offloads, 64 kB would cross the link as one packet.
    _turn_off(host, interface, "tso", "gso", "tx-udp-segmentation")
    # A route's congestion control holds for every program, and needs no change to the machine.
    options = f"src {host.address} congctl {congestion}"
    _ip(host, _routes(interface, gateway_mac, destinations, options))


def _turn_off(host: Host, interface: str, *offloads: str) -> None:
    host.run(["ethtool", "-K", interface, *(word for name in offloads for word in (name, "off"))])


def _routes(interface: str, mac: str, destinations: list[str], options: str = "") -> list[str]:
    via = f"via {_GATEWAY} dev {interface} onlink"
    return [
        "link set dev lo up",  # until it is, the kernel accepts no gateway
        f"link set dev {interface} up",
        f"neighbour add {_GATEWAY} lladdr {mac} dev {interface} nud permanent",
        *(f"route add {destination}/32 {via} {options}" for destination in destinations),
    ]


def _ip(host: Host, commands: list[str]) -> None:
    host.run(["ip", "-batch", "-"], commands)
