import pytest

from testbed.report.plotting import make_logarithmic, new_figure, report_style


@pytest.mark.parametrize("limits", [(0.021, 0.07), (20, 300), (0.001, 100)])
def test_a_logarithmic_axis_is_labelled_with_plain_numbers(limits):
    with report_style():
        axes = new_figure(None, 2).subplots()
        make_logarithmic(axes, "x")
        axes.set_xlim(limits)
        labels = [label for label in axes.get_xticklabels(which="both") if label.get_text()]
    assert len(labels) >= 2
    for label in labels:
        assert float(label.get_text()) == pytest.approx(label.get_position()[0])
