"""The least rate, on summaries made up for the purpose."""

import pytest

from testbed.report.options import ReportOptions
from testbed.sweep.report.figures import rate_figure
from testbed.sweep.report.page import write_sweep_report
from testbed.sweep.report.rates import panels_of_curves
from testbed.sweep.report.results import notes_on
from tests.processes import read_rows
from tests.testbed.sweep.test_report import fill

GRID = """trials = 3
[grid]
link = [{ label = "dead", trace = "900kbit", upload_fraction = 0 }, LINKS]
selector = ["coverage", "orbbuf", "uniform"]
""".replace(
    "LINKS", ", ".join(f'{{ label = "{n}", trace = "{n}kbit" }}' for n in (900, 40, 10, 20, 80))
)
ERRORS_M = {  # at 10, 20, 40, 80 and 900 kbit/s
    "coverage": [9, (1.4, 1.5, 30), 1.2, 1.1, 1],
    "orbbuf": [9, 1.2, 1.6, 1.3, 1],
    "uniform": [9, 9, 9, (1, None, "failed"), 1],
}


def kbps(options):
    return int(options["trace"].removesuffix("kbit"))


def error_of(options):
    if options["upload_fraction"] == 0:
        return 9
    errors = ERRORS_M[options["selector"]][[10, 20, 40, 80, 900].index(kbps(options))]
    return errors[options["seed"]] if isinstance(errors, tuple) else errors


def link_of(options, ample_kbps=900):
    link = {"capacity_bps": 1e3 * kbps(options), "windows": 100}
    link["limited_windows"] = 90 * (kbps(options) < ample_kbps)
    return {"link": link, "upload_fraction": options["upload_fraction"]}


def test_the_least_rate_is_that_from_which_on_the_median_error_stays_small(plan_of, tmp_path):
    out = tmp_path / "out"
    result = fill(out, plan_of(GRID), error_of, further=link_of)
    assert "Least rates" in write_sweep_report(out).read_text()
    columns = ("selector", "least_rate_bps", "least_rate_error", "too_slow_bps", "remark")
    assert [[row[each] for each in columns] for row in read_rows(out / "least-rates.csv")] == [
        ["coverage", 20e3, 1.5, 10e3, None],
        ["orbbuf", 80e3, 1.3, 40e3, None],
        ["uniform", 900e3, 1, 80e3, None],
    ]
    assert (out / "figures" / "sweep.rates.pdf").is_file()
    assert "In 9 of 53 runs the link never held anything back." in notes_on(result.trials)


def drawn(result):
    """The caption, and the heights of each kind of mark."""
    figure, caption = rate_figure(ReportOptions(), result, panels_of_curves(result))
    marks = {}
    for line in figure.axes[0].lines:
        marks.setdefault(line.get_label(), []).extend(line.get_ydata())
    return caption, marks


def test_the_figure_draws_every_trial_at_every_rate(plan_of, tmp_path):
    def tracked(options):
        return 80 if kbps(options) == 20 else 99

    result = fill(tmp_path / "out", plan_of(GRID), error_of, tracked, link_of)
    caption, marks = drawn(result)
    measured = [error for cell in result.cells for error in cell.values("ate_final_m")]
    assert sorted(marks["trial"] + marks["partial"]) == sorted(measured) and len(measured) == 52
    assert (len(marks["partial"]), len(marks["missing"]), len(marks["least"])) == (9, 1, 3)
    for words in ("cross", "triangle", "no median", "ring", "rate 0"):
        assert words in caption


def test_the_caption_names_no_mark_that_is_not_drawn(plan_of, tmp_path):
    plan = plan_of("[grid]\ntrace = ['10kbit', '900kbit']\n[report]\nx = 'trace'")
    caption, marks = drawn(fill(tmp_path / "out", plan, lambda each: 0, further=link_of))
    assert marks["median"] == [0, 0] and "medians" in caption
    assert not any(word in caption for word in ("dot", "cross", "triangle", "no median", "rate 0"))


def test_a_small_error_on_fewer_frames_is_not_enough(plan_of, tmp_path):
    def tracked(options):
        return 80 if kbps(options) == 20 else 99

    ((curve, *_),) = panels_of_curves(
        fill(tmp_path / "out", plan_of(GRID), error_of, tracked, link_of)
    )
    assert curve.least.rate_bps == 40e3


def test_a_measure_that_means_little_says_why(plan_of, tmp_path):
    result = fill(
        tmp_path / "out", plan_of(GRID), lambda _: 1, further=lambda each: link_of(each, 1000)
    )
    assert panels_of_curves(result)[0][0].remark == (
        "the fastest link was not ample; a dead link does as well; a slower link may do"
    )


@pytest.mark.parametrize(
    "text",
    [
        GRID.replace('trace = "10kbit"', 'trace = "10kbit", sensor = "rgbd"'),
        GRID + "[report]\nmetric = 'tracked_share'",
        "[grid]\ntrace = ['30kbit', '40kbit']\nselector = ['coverage', 'orbbuf']",
    ],
)
def test_other_experiments_have_no_curves(plan_of, tmp_path, text):
    assert (
        panels_of_curves(fill(tmp_path / "out", plan_of(text), lambda _: 1, further=link_of)) == []
    )
