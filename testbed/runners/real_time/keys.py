"""The folder of CURVE keys: making, listing and revoking keys, and admitting their holders.

The folder is the only record. `NAME.key` is a public key that the edge admits, and a revoked one
is renamed to `NAME.key.revoked`. A running edge follows the folder as it changes.
"""

import contextlib
import os
import shutil
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from slam_core.protocol.wire import DEVICE_NAME
from testbed.errors import InputError, RunError
from testbed.system.progress import say

_EDGE = "edge"
_REVOKED = ".revoked"
_KEY_CHARACTERS = 40
_REFRESH_MS = 250
_ZAP_ENDPOINT = "inproc://zeromq.zap.01"  # where ZeroMQ asks whether to admit a client (RFC 27)
_FAILED_HANDSHAKES = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class Key(NamedTuple):
    """A device's public key."""

    name: str
    public: str
    revoked: bool


def load_key(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key of a file; the latter is empty in a `.key` file."""
    from zmq.auth import load_certificate

    if not path.is_file():
        raise InputError(f"{path} is missing; `adaptslam edge --make-keys DIR` writes the keys")
    try:
        public, secret = load_certificate(path)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path} is not a readable CURVE key file: {error}") from error
    wanted = [public, secret or b""] if path.suffix == ".key_secret" else [public]
    if any(len(key) != _KEY_CHARACTERS or not set(key) <= set(z85.Z85CHARS) for key in wanted):
        raise InputError(f"{path} is not a CURVE key file: a key must be 40 characters of Z85")
    return public, secret or b""


def make_keys(folder: Path) -> None:
    """Write a key pair for the edge and one for its devices."""
    from zmq.auth import create_certificates

    if folder.exists() and any(folder.glob("*.key*")):
        raise InputError(f"{folder} already holds keys; name another folder")
    with _writing_keys(folder):
        for name in (_EDGE, "device"):
            create_certificates(folder, name)


def add_key(folder: Path, name: str) -> Path:
    """Make and admit a key; returns the folder that its device needs as `--keys`."""
    from zmq.auth import create_certificates

    load_key(folder / f"{_EDGE}.key")
    if not DEVICE_NAME.fullmatch(name):
        raise InputError(f"{name!r} cannot name a key; use up to 64 letters, digits, - and _")
    path, own = folder / f"{name}.key", folder / name
    if os.path.lexists(path):
        raise InputError(f"{path} exists already; revoke that key first, or choose another name")
    if os.path.lexists(own) and not path.with_name(path.name + _REVOKED).exists():
        raise InputError(f"{own} is in the way; move it, or choose another name")
    with _writing_keys(own):
        shutil.copyfile(folder / f"{_EDGE}.key", own / f"{_EDGE}.key")
        public, _ = create_certificates(own, "device")
        os.replace(public, path)  # last, and whole, since an edge may be reading the folder
    return own


def list_keys(folder: Path) -> list[Key]:
    """The devices' keys, by name."""
    load_key(folder / f"{_EDGE}.key")
    keys = []
    for path in sorted([*folder.glob("*.key"), *folder.glob(f"*.key{_REVOKED}")]):
        name = path.name.removesuffix(_REVOKED).removesuffix(".key")
        if name != _EDGE:
            keys.append(Key(name, load_key(path)[0].decode(), path.suffix == _REVOKED))
    return keys


def revoke_key(folder: Path, name: str) -> list[str]:
    """Revoke a key, and its copies under other names; returns all those names."""
    paths = {path.stem: path for path in sorted(folder.glob("*.key")) if path.stem != _EDGE}
    if name not in paths:
        raise InputError(f"{folder} has no valid key called {name!r}; see --list-keys")
    publics = {each: _public_key(path) for each, path in paths.items()}
    names = [each for each in paths if each == name or publics[each] == (publics[name] or "")]
    for each in names:
        paths[each].replace(folder / f"{each}.key{_REVOKED}")
    return names


@contextlib.contextmanager
def _writing_keys(folder: Path) -> Iterator[None]:
    """Files are for their owner alone. Half a set is removed, lest it be taken for a whole one."""
    umask = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        for path in folder.glob("*.key*"):
            path.unlink()
        raise RunError(f"cannot write keys in {folder}: {error.strerror}") from error
    finally:
        os.umask(umask)


class KeyRing:
    """The keys that a running edge admits.

    `on_refusal` is told the key, the address and the reason of each client that cannot connect.
    """

    def __init__(
        self, folder: Path, on_refusal: Callable[[str, str, str], None] = lambda *_: None
    ) -> None:
        self._folder = folder
        self._on_refusal = on_refusal
        self._own = load_key(folder / f"{_EDGE}.key_secret")
        self._files: dict[Path, tuple[tuple[int, int], str | None]] = {}  # version and key
        self._names: dict[str, str] = {}  # of the valid keys
        self._former_names: dict[str, str] = {}
        for path in folder.glob("*.key"):
            load_key(path)
        self._refresh()

    def admits(self, key: str) -> bool:
        """Whether this public key is in the folder."""
        return key in self._names

    def name_of(self, key: str) -> str:
        """The name that a key has or had, or else the key itself."""
        return self._names.get(key) or self._former_names.get(key, key)

    @contextlib.contextmanager
    def guarding(self, socket: zmq.Socket) -> Iterator[None]:
        """Encrypt a server's socket. Each message then has its sender's key as its `User-Id`."""
        socket.curve_publickey, socket.curve_secretkey = self._own
        socket.curve_server = True
        done = threading.Event()
        with (
            socket.context.socket(zmq.REP) as requests,
            socket.get_monitor_socket(_FAILED_HANDSHAKES) as failures,
        ):
            requests.linger = 0
            requests.bind(_ZAP_ENDPOINT)
            thread = threading.Thread(
                target=self._guard, args=(requests, failures, done), daemon=True
            )
            thread.start()
            try:
                yield
            finally:
                socket.disable_monitor()
                done.set()
                thread.join()

    def _guard(self, requests: zmq.Socket, failures: zmq.Socket, done: threading.Event) -> None:
        poller = zmq.Poller()
        for each in (requests, failures):
            poller.register(each, zmq.POLLIN)
        while not done.is_set():
            ready = dict(poller.poll(_REFRESH_MS))
            if failures in ready:
                failures.recv_multipart()
                self._on_refusal("", "", "its handshake failed: it has no keys, or another edge's")
            self._refresh()
            if requests in ready:
                requests.send_multipart(self._answer(requests.recv_multipart()))

    def _answer(self, request: list[bytes]) -> list[bytes]:
        version, number, _, address, _, _, *credentials = request
        key = z85.encode(b"".join(credentials))
        if self.admits(key.decode()):
            return [version, number, b"200", b"OK", key, b""]
        self._on_refusal(key.decode(), address.decode(), "its key is unknown or revoked")
        return [version, number, b"400", b"unknown key", b"", b""]

    def _refresh(self) -> None:
        """Read the files that have changed. One that cannot be read admits nobody."""
        try:
            paths = sorted(each for each in self._folder.iterdir() if each.suffix == ".key")
        except FileNotFoundError:
            paths = []
        except OSError:  # such as too many open files, which is no reason to end every session
            return
        files = {}
        for path in paths:
            with contextlib.suppress(OSError):
                status = path.stat()
                version, known = (status.st_ctime_ns, status.st_size), self._files.get(path)
                files[path] = (
                    known if known and known[0] == version else (version, _public_key(path))
                )
        self._former_names |= self._names
        self._files = files
        self._names = {key: path.stem for path, (_, key) in files.items() if key}


def _public_key(path: Path) -> str | None:
    """None, with a warning, if the file holds no key."""
    try:
        return load_key(path)[0].decode()
    except InputError as error:
        say(f"warning: {error}")
        return None
