"""The congestion controls that `sim` models, by the kernel's names for them."""

from netem.sim.congestion.bbr import Bbr
from netem.sim.congestion.control import Control
from netem.sim.congestion.cubic import Cubic
from netem.sim.congestion.reno import Reno

CONTROLS: dict[str, type[Control]] = {"cubic": Cubic, "reno": Reno, "bbr": Bbr}
