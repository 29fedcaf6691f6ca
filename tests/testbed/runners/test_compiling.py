import subprocess
import sys

LOADED = """
import sys
from testbed.runners.real_time.device_process import warm_up
from testbed.settings.model import make_settings

warm_up(make_settings({"sensor": "mono-inertial"}).of_device(1), lambda message: None)
print(*sys.modules)
"""
# Numba's compiler, SciPy's own BLAS, and the readers of recordings.
LARGE = {"numba.np.linalg", "scipy.linalg", "testbed.sequences"}


def test_a_device_starts_without_the_large_modules_that_it_has_no_use_for(request):
    command = [sys.executable, "-c", LOADED]
    done = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "slam_device.tracking.flow" in loaded, done.stderr
    assert not LARGE & loaded
