"""Far levels, binned ends, and methods side by side."""

import pytest
from matplotlib.figure import Figure

from polyads_cli.reporting.lineup import line_up
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.plots.events import event_plot
from polyads_cli.reporting.plots.fits import default_kind, method_plot
from tests.made_results import make_result, make_staggered_study


def drawn(plot, *results, **request):
    figure = Figure()
    plot(line_up(results, "abcd"[: len(results)], ReportRequest(**request)), figure)
    return figure


def ticks(axis):
    return [tick.get_text() for tick in axis.get_ticklabels()]


@pytest.mark.parametrize(("keep", "ends"), [((), (-3.7, 3.7)), (("rel::0",), (-1.7, 0.7))])
def test_a_far_reference_is_named_and_takes_no_room(keep, ends):
    (axes,) = drawn(event_plot, make_staggered_study(references="-1000, -1"), keep=keep).axes
    assert axes.get_xlim() == pytest.approx(ends)
    assert "-1000" in axes.get_xlabel()


def test_a_far_estimate_sits_beyond_a_break():
    (axes,) = drawn(event_plot, make_staggered_study([-1000, -2, 0, 1, 2, 3, 7], define={})).axes
    places = dict(zip(ticks(axes.xaxis), axes.get_xticks() - axes.get_xticks()[0], strict=True))
    assert places == {"−1000": 0, "−2": 2, "−1": 3, "0": 4, "1": 5, "2": 6, "3": 7, "7": 11}
    assert [text.get_text() for text in axes.texts] == ["//"]


@pytest.mark.parametrize(
    ("definitions", "ends"),
    [
        ([{"rel": "coalesce(clip(year - adopted, -3, 3), -1)"}], ["≤ −3", "≥ 3"]),
        ([{"binned": "clip(t, -9, 3.0)", "rel": "coalesce(binned, -1)"}], ["−3", "≥ 3"]),
        ([{"rel": "max(-3, min(year - adopted, 3))"}], ["≤ −3", "≥ 3"]),
        ([{"rel": "clip(t, -3, 3) * 2"}], ["−3", "3"]),
        ([{"rel": "clip(t, -3, 3)"}, {"rel": "clip(t, -3, 8)"}], ["≤ −3", "3"]),
    ],
)
def test_an_end_reads_as_binned_where_every_result_clips_it(definitions, ends):
    (axes,) = drawn(event_plot, *(make_staggered_study(define=define) for define in definitions)).axes
    assert ticks(axes.xaxis) == [ends[0], "−2", "−1", "0", "1", "2", ends[1]]


def test_labelled_levels_are_placed_by_number_and_named_by_label():
    study = make_staggered_study([1, 3], "0", define={}, level_labels={"rel": {"0": "walk", "1": "car", "3": "bus"}})
    (axes,) = drawn(event_plot, study).axes
    assert (ticks(axes.xaxis), list(axes.get_xticks())) == (["walk", "car", "bus"], [0, 1, 3])


def test_a_long_axis_keeps_its_binned_ends_and_zero():
    study = make_staggered_study([k for k in range(-17, 23) if k != -1], define={"rel": "clip(t, -17, 22)"})
    shown = ticks(drawn(event_plot, study).axes[0].xaxis)
    assert (shown[0], shown[-1], "0" in shown, len(shown) <= 12) == ("≤ −17", "≥ 22", True, True)


def test_methods_stand_side_by_side_on_a_scale_for_each_term():
    results = [make_result({"x": 50.0, "z": 0.1}), make_result({"x": 60.0}, model={"method": "ppml"})]
    assert default_kind(line_up(results, "ab", ReportRequest())) == "methods"
    x, z = drawn(method_plot, *results).axes
    assert ticks(x.yaxis) == ["a (Polyads)", "b (PPML)"]
    assert [tuple(line.get_xydata()[0]) for line in x.lines if line.get_marker() != "None"] == [(50, 0), (60, 1)]
    assert (z.get_xlim()[1] < 1, [text.get_text() for text in z.texts]) == (True, ["no estimate"])
