import io
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import nrm

NAMES = [r"$5 \meal$", "<b>", "_x"]


def test_curves_are_means_in_a_band_of_standard_errors():
    seasons = pd.DataFrame({"lam": 0.5, "horizon": [4, 4, 9, 9], "regret": [1, 3, 4, 8]})
    ax = nrm.plots.regret(seasons.assign(relative_regret=0.1)).axes[0]
    assert ax.lines[0].get_xydata().tolist() == [[2, 2], [3, 6]]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(6 + 1.96 * 2)


@pytest.mark.parametrize(("power", "insets"), [(-0.7, 1), (0, 0)])
def test_the_end_of_relative_regret_is_enlarged_only_where_that_hides_no_curve(power, insets):
    T = np.array([100, 2000, 4000, 6000, 8000, 10_000])
    curves = [{"lam": k, "horizon": T, "relative_regret": (1 + k / 9) * T**power} for k in (0, 1)]
    panel = nrm.plots.regret(pd.concat(map(pd.DataFrame, curves)).assign(regret=1)).axes[1]
    assert len(panel.child_axes) == insets
    for inset in panel.child_axes:
        assert inset.lines[1].get_xydata().tolist() == panel.lines[1].get_xydata()[-2:].tolist()


def test_the_plots_load_no_reader_fit_or_policy():
    code = "import sys, nrm.plots; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=100).split()
    parts = {name.split(".")[1] for name in loaded if name.startswith("nrm_extras.")}
    assert parts == {"plots"}


def test_instances_are_not_averaged_together_by_accident():
    seasons = nrm.sweep(nrm.PrimalDualUCB, ["classic-1", "classic-2"], horizons=[9], n_jobs=1)
    with pytest.raises(ValueError, match="one instance"):
        nrm.plots.fairness(seasons)


def test_names_stay_text_in_figures_and_tables():
    problem, demand = nrm.instances.random(3, resources=3, horizon=40)
    problem = problem.replace(products=NAMES, resources=NAMES)
    run = nrm.simulate(nrm.PrimalDualUCB(problem), demand, trace=True)
    history = nrm.SalesHistory(run.prices[:-1], demand.mean(run.prices[:-1]) + 50, NAMES)
    fit = nrm.fit_demand(history)
    policies = dict.fromkeys(NAMES, nrm.PrimalDualUCB)
    seasons = nrm.sweep(policies, {"shop": (problem, demand)}, trials=1, n_jobs=1)
    for figure in (nrm.plots.season(run), nrm.plots.fit(fit), nrm.plots.compare(seasons)):
        with mpl.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg := io.StringIO(), format="svg")
        assert all(f">{name}<" in svg.getvalue() for name in (NAMES[0], "&lt;b&gt;", "_x"))
    for shown in (
        problem,
        run.fluid,
        history,
        fit,
        nrm.plots.table(pd.DataFrame(np.eye(3), NAMES)),
    ):
        html = shown._repr_html_()
        assert "&lt;b&gt;" in html and "<b>" not in html and "$5" not in html


def test_adjusted_regret_is_shown_in_percent_too():
    seasons = pd.DataFrame({"lam": 0, "horizon": [4, 9], "adjusted_regret": [1, 2]})
    figure = nrm.plots.regret(seasons.assign(adjusted_relative_regret=0.1), adjusted=True)
    assert [ax.lines[0].get_ydata().tolist() for ax in figure.axes] == [[1, 2], [10, 10]]


def test_the_log_curve_and_the_held_out_forecasts_are_drawn():
    prices = np.random.default_rng(0).uniform(1, 3, (40, 1))
    dates = pd.date_range("2024-01-01", periods=40)
    history = nrm.SalesHistory(prices, 90 / prices**2, NAMES[2:], dates=dates)
    fit = nrm.fit_demand(history, model="log")
    x, y = nrm.plots.fit(fit).axes[0].lines[0].get_data()
    assert (np.diff(x) >= 0).all() and y == pytest.approx(90 / x**2, rel=0.01)
    drawn = {line.get_label(): line.get_ydata() for line in nrm.plots.held_out(fit).axes[0].lines}
    assert drawn["log"] == pytest.approx(history.sales[30:, 0], rel=0.01)
    assert drawn["mean"] == pytest.approx(history.sales[:30].mean())


def two_policies():
    levels = {"policy": ["a", "b"], "lam": [1], "horizon": [4, 9]}
    seasons = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    return seasons.assign(regret=[1, 2, 3, 4], relative_regret=0.1, fairness=1, average_reward=2)


@pytest.mark.parametrize("plot", [nrm.plots.regret, nrm.plots.fairness])
def test_a_plot_draws_on_the_users_axes_and_touches_nothing_else(plot):
    figure = mpl.figure.Figure()
    above, below = figure.subplots(2, 2)
    assert plot(two_policies(), "policy", axes=below) is figure
    assert [len(ax.lines) for ax in (*above, *below)] == [0, 0, 2, 2] and not figure.legends
    assert [text.get_text() for text in below[0].get_legend().get_texts()] == ["a", "b"]
    with pytest.raises(ValueError, match="axes must be two"):
        plot(two_policies(), "policy", axes=above[0])


def test_a_plot_obeys_the_users_style():
    colours = mpl.cycler(color=["red", "black"])
    style = {"font.size": 20, "font.family": "serif", "lines.linewidth": 4}
    with mpl.rc_context(style | {"axes.prop_cycle": colours, "axes.facecolor": "yellow"}):
        ax = nrm.plots.regret(two_policies(), "policy").axes[0]
    drawn = [(line.get_color(), line.get_linewidth()) for line in ax.lines]
    assert drawn == [("red", 4), ("black", 4)] and ax.get_facecolor() == (1, 1, 0, 1)
    assert (ax.xaxis.label.get_size(), ax.xaxis.label.get_family()) == (20, ["serif"])


def test_a_pdf_has_truetype_fonts_and_curves_that_differ_without_colour():
    figure = nrm.plots.regret(two_policies(), "policy")
    assert len({line.get_marker() for line in figure.axes[0].lines}) == 2
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in pdf.getvalue() and b"/Type3" not in pdf.getvalue()


def test_rows_that_cannot_be_drawn_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match='by="policy"'):
        nrm.plots.regret(two_policies())
    for plot in nrm.plots.regret, nrm.plots.compare:
        with pytest.raises(ValueError, match="no rows"):
            plot(two_policies()[:0])
