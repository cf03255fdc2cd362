"""A chart is the same whichever process draws it."""

import json

from claimlayer.report.page import renderer

CHART = json.dumps({"data": {"values": [{"x": "Zürich\n"}]}, "mark": "text", "encoding": {"text": {"field": "x"}}})


def test_other_process_draws_the_same_chart_and_its_death_loses_none(monkeypatch):
    draw, expected = renderer.rendered.__wrapped__, renderer._drawn(CHART)
    renderer.start_renderer()
    try:
        with monkeypatch.context() as patch:
            patch.setattr(renderer, "_drawn", None)
            assert draw(CHART) == expected
        renderer._started[0].kill()
        renderer._started[0].wait()
        assert draw(CHART) == expected
    finally:
        renderer.stop_renderer()
