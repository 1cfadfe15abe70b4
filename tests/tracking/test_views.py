"""The saved views of MLflow's UI. test_browser.py looks at them."""

from bciexp.tracking.run_record import LaunchRecord, View
from bciexp.tracking.views import TRIALS, ChartAxes, changed_view_tags, saved_state


def test_a_chart_has_only_the_axes_on_which_mlflow_would_draw_every_search_trial():
    axes = ChartAxes()
    for number in range(40):
        params = {"rate": f"{number}e-05", "kernel": "ab"[number % 2], "label": f"n{number}"}
        params["shrinkage"] = "auto" if number == 7 else "0.1"
        axes.add(params if number == 20 else params | {"svm.C": "1"})
    assert axes.names == ["rate", "kernel"]


def test_a_view_of_many_long_settings_fits_a_tag_and_keeps_its_chart():
    settings = [f"union.branch_{number}.logistic_regression.C" for number in range(16)]
    launch = LaunchRecord("x", 1, View(TRIALS, "selection_score", settings, axes=settings[:6]))
    tags = changed_view_tags(launch, {})
    assert max(map(len, tags.values())) <= 5000
    assert saved_state(tags, TRIALS)["compareRunCharts"][0]["selectedParams"] == settings[:6]
