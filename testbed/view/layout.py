"""Where each part of a run stands in the window: one tab a device, all on one timeline."""

import rerun.blueprint as rrb

from testbed.view.drawing import TIMELINE

_BACKGROUND = (18, 20, 26)


def layout(names: list[str]) -> rrb.Blueprint:
    tabs: list[rrb.Container | rrb.View] = [_device(name) for name in names]
    if len(names) > 1:
        rows = [rrb.Horizontal(_image(name), _edge(name), _link(name)) for name in names]
        tabs.insert(0, rrb.Vertical(*rows, name="All devices"))
    return rrb.Blueprint(
        rrb.Tabs(*tabs) if len(tabs) > 1 else tabs[0],
        rrb.BlueprintPanel(state="collapsed"),
        rrb.SelectionPanel(state="collapsed"),
        rrb.TimePanel(state="collapsed", timeline=TIMELINE),
    )


def _device(name: str) -> rrb.Container:
    scenes = rrb.Horizontal(
        _image(name),
        _space("Device's map (green: on the edge, red: not sent)", f"/{name}/device"),
        rrb.Tabs(_edge(name), _space("Result (yellow: truth)", f"/{name}/result")),
    )
    plots = rrb.Horizontal(
        _link(name),
        rrb.Vertical(
            _plot("Keyframes in each window", f"/{name}/backlog"),
            _plot("Each keyframe's way to the edge, s", f"/{name}/uploads"),
        ),
        rrb.Vertical(
            _plot("Landmarks that support the pose", f"/{name}/tracking"),
            rrb.TextLogView(
                name="Events",
                origin=f"/{name}/events",
                columns=rrb.TextLogColumns(text_log_columns=["loglevel", "body"]),
            ),
        ),
    )
    return rrb.Vertical(scenes, plots, row_shares=[5, 4], name=name)


def _image(name: str) -> rrb.View:
    return rrb.Spatial2DView(name=f"{name} (green: with a landmark)", origin=f"/{name}/image")


def _edge(name: str) -> rrb.View:
    return _space("Edge's map", f"/{name}/edge")


def _link(name: str) -> rrb.View:
    return _plot("Uplink, Mbit/s", f"/{name}/link")


def _space(title: str, origin: str) -> rrb.View:
    return rrb.Spatial3DView(name=title, origin=origin, background=_BACKGROUND, line_grid=False)


def _plot(title: str, origin: str) -> rrb.View:
    return rrb.TimeSeriesView(name=title, origin=origin)
