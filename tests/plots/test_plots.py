import numpy as np

import zoo


def test_the_volatility_plot_draws_the_table(fitted):
    lines = {line.get_label(): line for line in zoo.plots.volatility(fitted).axes[0].lines}
    assert set(lines) == {"Posterior median", "Implied, at the money", "VIX", "True"}
    np.testing.assert_allclose(
        lines["Posterior median"].get_ydata(), 100 * zoo.analysis.volatility(fitted)["median"]
    )


def test_smiles_have_a_panel_for_each_date(fitted):
    dates = ["2021-01-04", "2021-01-05", "2021-01-07", "2021-01-08"]
    assert [axes.get_title() for axes in zoo.plots.smiles(fitted, dates).axes] == dates
    assert len(zoo.plots.smiles(fitted, dates[0]).axes) == 1
    assert len(zoo.plots.smiles(fitted).axes) == 3


def test_pricing_errors_show_every_quote(fitted):
    table, names = zoo.analysis.pricing_errors(fitted), ["error", "error", "residual", "residual"]
    for axes, name in zip(zoo.plots.pricing_errors(fitted).axes, names, strict=True):
        np.testing.assert_allclose(axes.collections[0].get_offsets()[:, 1], 100 * table[name])


def test_an_error_does_not_move_its_own_moneyness(fitted, monkeypatch):
    def places():
        return zoo.plots.pricing_errors(fitted).axes[0].collections[0].get_offsets()[:, 0]

    before, table = places(), zoo.analysis.pricing_errors(fitted)
    np.testing.assert_allclose(before, 1 - table["delta"], atol=0.05)
    moved = table.assign(implied_vol=2 * table["implied_vol"], delta=0.5)
    monkeypatch.setattr(zoo.analysis, "pricing_errors", lambda _: moved)
    np.testing.assert_array_equal(places(), before)


def test_the_term_structure_has_a_line_and_a_dot_for_each_expiry(fitted):
    line, dashes, *dots = zoo.plots.term_structure(fitted, "2021-01-04").axes[0].lines
    table = 100 * zoo.analysis.term_structure(fitted, "2021-01-04")
    np.testing.assert_allclose(line.get_ydata(), table["median"])
    np.testing.assert_allclose(dashes.get_ydata(), table["fitted_vol"])
    assert [round(dot.get_xdata()[0]) for dot in dots] == [11, 74]
