"""The published traces that have names: where each is, its checksum, and whom to cite."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from urllib.parse import quote


@dataclass(frozen=True)
class Download:
    """One file on the web, which is a trace or a zip archive of traces."""

    group: str  # what `trace fetch` calls it, with the others of its source
    title: str
    credit: str
    format: str
    file: str  # on the web
    sha256: str
    file_of_name: Mapping[str, str]  # in the cache
    address: str  # "{}" stands for the file
    mirror_variable: str  # replaces the address up to "/{}"; the hash still has to match
    # Of an archive with one trace: the trace's name in it, and its own checksum.
    member: str | None = None
    member_sha256: str | None = None

    @property
    def url(self) -> str:
        mirror = os.environ.get(self.mirror_variable)
        if not mirror:
            return self.address.format(quote(self.file))
        return f"{mirror.rstrip('/')}/{quote(self.file)}" if "{}" in self.address else mirror


_LOGS_OF_MODE = {"bicycle": 2, "bus": 11, "car": 8, "foot": 8, "train": 3, "tram": 8}
_GHENT = Download(
    group="ghent",
    title="the Ghent 4G traces",
    credit="van der Hooft et al., IEEE Communications Letters 20(11), 2016",
    format="ghent",
    file="logs_all.zip",
    sha256="1e5a6d0d2720341baaf5843a1e9962e5e5299746e71034255e2ecd2135d09732",
    file_of_name={
        f"{mode}{number}": f"report_{mode}_{number:04d}.log"
        for mode, count in _LOGS_OF_MODE.items()
        for number in range(1, count + 1)
    },
    address="https://users.ugent.be/~jvdrhoof/dataset-4g/logs/logs_all.zip",
    mirror_variable="ADAPTSLAM_GHENT_URL",
)

_MAHIMAHI_COMMIT = "ae477d437615b972217498ba52be07db17a15618"
_SHA256_OF_UPLINK = {
    "ATT-LTE-driving-2016": "ebb3d53674b77be4ed920ad91c4513a496e04e30da839e2ca8a627cb7269071e",
    "TMobile-LTE-short": "1c0d1bf5417b07597724fd64afe676af3c1f337a4ccdde90106bf96b1bcf18b2",
    "TMobile-UMTS-driving": "f2dc7c8e57f4cf525fefaff2d68c18a9118fd1382ce9c240b1d324a2a60f8a65",
    "Verizon-EVDO-driving": "6055d60d234030035f59475dc1d39d99e7c2817b9fa5d485f1f0710b1aae2075",
    "Verizon-LTE-short": "f6cd9049f58d70f12545772a3482ded085b6d50f06a2f4ff4afcfb6fe7976dcc",
}
_UPLINKS = [
    Download(
        group="uplinks",
        title=f"the uplink {name}",
        credit="Winstein, Sivaraman and Balakrishnan, NSDI 2013",
        format="mahimahi",
        file=f"{name}.up",
        sha256=sha256,
        file_of_name={name: f"{name}.up"},
        address=f"https://raw.githubusercontent.com/ravinet/mahimahi/{_MAHIMAHI_COMMIT}/traces/{{}}",
        mirror_variable="ADAPTSLAM_MAHIMAHI_URL",
    )
    for name, sha256 in _SHA256_OF_UPLINK.items()
]


def _on_github(
    name: str, path: str, sha256: str, *, repository: str, credit: str, format: str
) -> Download:
    """A path's trace. `repository` is its owner, name and commit."""
    return Download(
        group="paths",
        title=f"the trace {name}",
        credit=credit,
        format=format,
        file=path,
        sha256=sha256,
        file_of_name={name: f"{name}.txt"},
        address=f"https://raw.githubusercontent.com/{repository}/{{}}",
        mirror_variable="ADAPTSLAM_PATHS_URL",
    )


_leocc = partial(
    _on_github,
    repository="SpaceNetLab/LeoCC/867e67399094b1ff1439fcd693f61c8fe31fe160",
    credit="Lai et al., SIGCOMM 2025",
)
_LEOCC = [
    _leocc(
        "starlink-leocc",
        "leoreplayer/replayer/example/Cubic/bw_example.txt",
        "a99ded2c73aaf24be50bd03b2ff6e2c1b8bde09b5bb4c705b08e9ef3fc4212e2",
        format="mahimahi",
    ),
    _leocc(
        "starlink-leocc-delay",
        "leoreplayer/replayer/example/Cubic/delay_example.txt",
        "53fe96e652cfa9f8e1ae08ebf0a39c4e3a0b2c0849dd7f827476e0450e0483f2",
        format="leocc",
    ),
]
# The delay that was recorded with a rate, and published in a file of its own.
DELAY_OF_NAME = {"starlink-leocc": "starlink-leocc-delay"}

_AUTOBAHN = replace(
    _on_github(
        "starlink-autobahn",
        "Data/Autobahn/throughput.zip",
        "bed6899e948e8f5cbdfb9ff593dc393082cc569bd3950ed038e7435a73547ab1",
        repository="sys-uos/Starlink-on-the-Autobahn/2eec78c93b65f61970f91e1541d603453f3dce4b",
        credit="Laniewski, Lanfer and Aschenbruck, IEEE OJ-COMS 2025",
        format="autobahn",
    ),
    member="throughput.csv",
    member_sha256="f686afe1e00b4aae37c014b6a044c87d67aef952ba9bef6d55a16eba6348d585",
)

_HAIRPIN_CELL = (
    "ed8f8d2023accc7e21507ef7fe6cbe7910697518b467d27725636f07ea61ceb6",
    "20ef8c6a01265963064da8b827fee8ceb51ea159360e90ef5f40443e9d4034ed",
    "c3c5229bf9be2306e5552f73f1688cadecc45338336f9cff136bbef18965b995",
    "cac41209eefc8e613844ff11ed2dfabb738f4b43931db47d78ef87ab80d66c81",
    "1b6e40d4c18fe277cc384773183b3daa40ca560e48e90d729c15d6500fcfbd54",
)
_HAIRPIN_WIFI = (
    "0c4ceb7ae2f36aba3306a62ebc1ee08b3654408ee7e58898d9c90bdfc0d2d94c",
    "6dd8ea674e199c95d673e324b59171c4b27d2a896bbdf43157844345e5d5b18e",
    "2cd65b9efa762ae55dcf3fd9fa4a4a2f2b66773afa99fc837447ed915fd42fd6",
    "4c187f7ed627fb3af7939e0ae7a97b6121a3522de495ad7abc8a9244db70fa3b",
    "cd1f25294104af46c5b3de3801b7d7bf5c9a05684bf3d6913fb17930d4a241f1",
)
_HAIRPIN = [
    _on_github(
        f"hairpin-{kind}{number}",
        f"Hairpin/{kind}/trace{number}.log",
        sha256,
        repository="hkust-spark/SparkTraces/35fd82ddfe3cb164a279af9ef2cb52ba736ea1f1",
        credit="Meng et al., NSDI 2024",
        format="hairpin",
    )
    for kind, checksums in (("cell", _HAIRPIN_CELL), ("wifi", _HAIRPIN_WIFI))
    for number, sha256 in enumerate(checksums, 1)
]

_CICV5G_RURAL = (
    "324679be94cfb209b9af740cae4b9b86cdf025fd01891f66289f856cdd978cbf",
    "c37f559bc0a6b86152e26abae5a6806686afa024877a29a1a329897890f9e8fe",
    "06d09c800f80308689eb972d2967de99cfe93a3005dd8d9c1e33e0c7c90aa6ab",
    "890c3e4262dd8b397ef5b0460775edfa871e53181ff823fcfb687b227bac7359",
    "740157615747078c08a418d101e4f04cc118858b9550f465b11865a4975f2457",
    "b20696c3776e487920a817a4bae3e7b77d6dc9cd49d181c2d4ab92a1fcad1407",
)
_CICV5G = [
    _on_github(
        f"cicv5g-rural{number}",
        f"data/Rural and off-road/south_n8_v10_{number:02d}.txt",
        sha256,
        repository="zxr805/CICV5G/ea215aa92c31d835b509abedeba8c01a38be18c6",
        credit="Zhang et al., doi:10.5281/zenodo.17475688",
        format="csv",
    )
    for number, sha256 in enumerate(_CICV5G_RURAL, 1)
]

DOWNLOADS = [_GHENT, *_UPLINKS, *_LEOCC, _AUTOBAHN, *_HAIRPIN, *_CICV5G]
