"""path.csv: the delay and loss that a device's link was set to, whichever settings gave them."""

from pathlib import Path

import numpy as np

from netem.link import LinkSettings
from testbed.results.folder import write_csv
from testbed.results.run_files import Columns

_ROWS_A_SECOND = 10


def save_path_record(folder: Path, link: LinkSettings, start_delay_s: float) -> None:
    """Write the means of each 100 ms that link.csv covers, if the link delays or loses packets."""
    seconds_s = Columns(folder / "link.csv")["time_s"]
    if not (link.impaired and len(seconds_s)):
        return
    edges_s = np.arange(max(round((seconds_s[-1] + 1) * _ROWS_A_SECOND), 1) + 1) / _ROWS_A_SECOND
    on_link_s = edges_s + start_delay_s
    columns = {
        "time_s": edges_s[:-1],
        "rtt_ms": link.up.delay_ms.means(on_link_s) + link.down.delay_ms.means(on_link_s),
        "up_loss": link.up.loss.means(on_link_s),
        "down_loss": link.down.loss.means(on_link_s),
    }
    rows = np.round(np.column_stack([*columns.values()]), 9).tolist()
    write_csv(
        folder / "path.csv", [*columns], (dict(zip(columns, row, strict=True)) for row in rows)
    )
