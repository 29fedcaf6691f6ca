"""Numbers, options and LaTeX tables."""

import random
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib.ft2font import FT2Font

from testbed.errors import InputError
from testbed.report.metrics import METRICS, number, percent
from testbed.report.options import ReportOptions
from testbed.report.tables import Table, latex_text


def test_numbers_keep_three_digits_and_only_the_whole_is_100_percent():
    values = [0.04217, 0.09996, 4.5, 162.8, 12345.6, 0.0, 7]
    assert list(map(number, values)) == ["0.0422", "0.100", "4.50", "163", "12,346", "0", "7"]
    assert (percent(0.9999), METRICS["tracked_share"].text(0.9999)) == ("99.9 %", "99.9")


def test_keys_become_readable_headings():
    keys = ("global_selector", "rtt_ms", "ate_final_m")
    assert list(map(ReportOptions().heading, keys)) == ["Global selector", "RTT, ms", "ATE, m"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (("wide", None, None), "must be column, page, or a length"),
        (("8", None, None), "such as 8.8cm"),
        (("1cm", None, None), "from 6cm"),
        ((None, "ate_final", None), "no column 'ate_final'; try ate_final_m"),
        ((None, "median", None), "only a sweep has"),
        ((None, None, ["ours"]), "takes NAME=TEXT"),
    ],
)
def test_a_bad_choice_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        ReportOptions.parse(*given).table_columns([])


def test_text_stays_text_in_latex():
    assert latex_text("--x\n\N{GREEK SMALL LETTER ALPHA} 5%") == r"-{}-x $\alpha$ 5\%"


def test_a_long_table_is_cut_into_parts_that_each_have_the_header():
    parts = Table("", ["Run", "ATE"], [[f"r{row}", "1"] for row in range(100)]).parts(3.0)
    assert [len(re.findall(r"r\d+ & ", part)) for part in parts] == [37, 37, 26]
    assert all("Run & ATE" in part for part in parts) and "r99 & " in parts[-1]


def test_a_table_fits_its_width_and_loses_no_text():
    font = FT2Font(str(Path(matplotlib.get_data_path(), "fonts/ttf/cmr10.ttf")))
    font.set_size(1000, 72)
    letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.      "
    # Computer Modern's 8 pt design is 6.25 % wider than its 10 pt one scaled down.
    glyphs = {each: font.load_char(ord(each)) for each in letters}
    widths_pt = {each: 8.5 * glyph.linearHoriAdvance / 65536e3 for each, glyph in glyphs.items()}
    assert widths_pt["0"] == pytest.approx(4.25, abs=0.01)
    draw = random.Random(0)
    for keys in (1, 2, 3) * 4:
        header, *rows = (
            ["".join(draw.choices(letters, k=draw.randint(1, 40))) for _ in range(8)]
            for _ in range(4)
        )
        latex = Table("", header, rows, keys).latex(width_in=8 / 2.54)
        latex = re.sub(r"\\begin\{tabular\}\[.\]\{@\{\}.@\{\}\}(.*?)\\end\{tabular\}", r"\1", latex)
        found = [""] * 4
        for index, block in enumerate(latex.split(r"\medskip")):
            lines = [line[:-3].split(" & ") for line in block.splitlines() if " & " in line]
            columns_pt = [
                max(sum(map(widths_pt.get, part)) for cell in column for part in cell.split(r"\\"))
                for column in zip(*lines, strict=True)
            ]
            assert sum(columns_pt) + 7 * (len(columns_pt) - 1) <= 72.27 * 8 / 2.54
            for row, line in enumerate(lines):
                found[row] += re.sub(r"[\\ ]", "", "".join(line[keys if index else 0 :]))
        assert found == ["".join(row).replace(" ", "") for row in (header, *rows)]
