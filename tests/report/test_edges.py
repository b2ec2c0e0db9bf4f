import html

import numpy as np

from netsid.identification.graph.outcome import Outcome
from netsid.report.page import render
from netsid.statespace.assessment import STATUSES, Edges
from tests.report.models import MARKUP, amended, assessed, first_order, graph, layout
from tests.report.test_report import cells, drawing, section


def searched(network, rows):
    """Rows of the subsystem, the source, whether that is an input, and the status."""
    model = assessed(first_order(network), 99.0)
    places = np.array([(*row[:3], STATUSES.index(row[3])) for row in rows], dtype=int).reshape(-1, 4)
    edges = Edges(places, np.tile([12.0, 30.0], (len(rows), 1)))
    found = Outcome(edges, *[np.zeros(0, dtype=int)] * 3).summary(model.network)
    summary = model.assessment.summary.model_copy(update={"graph": found})
    return section(render(amended(model, edges=edges, summary=summary)), "graph")


def test_found_edges_are_marked_and_names_stay_text():
    rows = [(0, 1, 0, "found"), (2, 0, 1, "found"), (2, 0, 0, "undecided"), (1, 2, 0, "no-effect")]
    part = searched(graph([[1], [0, 2], []], MARKUP), [*rows, (1, 0, 0, "confirmed")])
    assert "2 edges found, 1 confirmed, 1 without effect, 1 undecided" in part
    assert [row[2] for row in cells(part.split("<details>")[0])] == [
        "found",
        "found",
        "undecided",
        "no effect",
    ]
    assert "<img src=x" not in part
    assert MARKUP in html.unescape(part)
    figure = drawing(part)
    assert all(
        f">{key}<" in figure for key in ("found", "confirmed", "undecided", "no effect", "input found")
    )
    assert "img src" not in figure


def test_a_large_graph_is_drawn_around_its_strongest_find():
    part = searched(layout("chain", 500), [(i, i + 1, 0, "found") for i in (300, *range(200))])
    assert "around <bdi>s301" in part
    assert ">301<" in drawing(part)
    assert ">200<" not in drawing(part)
    assert "Show 92 more; the model file has another 101." in part


def test_a_search_that_found_nothing():
    part = searched(graph([[], []]), [])
    assert "0 edges found" in part
    assert "<table>" not in part
