import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn


def texts(figure):
    from matplotlib.text import Text

    figure.savefig(io.BytesIO(), dpi=30)
    return [item.get_text() for item in figure.findobj(Text)]


def test_a_fit_needs_no_plotting_or_sampling_library_and_a_plot_needs_no_pyplot():
    script = """
import sys, bayes_nbgam as bn
fit = bn.Model("Days ~ Eth", bn.load_dataset("quine")).fit()
print(sorted({"matplotlib", "pymc", "arviz", "arviz_stats", "nutpie", "xarray"} & {*sys.modules}))
print(fit.plot()._repr_png_()[1:4], "matplotlib.pyplot" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[]", "b'PNG' False"], done.stderr


def test_each_smooth_gets_a_panel_that_draws_its_table(gam):
    figure = gam.plot(level=0.8, simultaneous=True)
    assert [ax.get_title() for ax in figure.axes] == list(gam.edf.index)
    assert_allclose(figure.axes[2].lines[0].get_ydata(), gam.smooth_estimates("s(x2)")["estimate"])
    assert len({ax.get_ylim() for ax in figure.axes}) == 1
    assert "80% simultaneous interval" in figure.get_supxlabel()


def test_partial_residuals_are_the_term_plus_the_working_residuals(gam):
    points = gam.plot("smooths", "s(x1)", residuals=True).axes[0].collections[-1].get_offsets()
    expected = gam.predict(kind="terms")["estimate", "s(x1)"] + gam.residuals("working")
    assert_allclose(points[:, 1], expected)


def test_every_kind_of_smooth_is_drawn_with_the_users_names(traps):
    formula = "y ~ te(x, z, k=3) + s(day) + (1 | site) + s(z, g, bs='fs', k=4)"
    shown = texts(bn.Model(formula, traps).fit().plot())
    assert {"x", "z", "day", "2021", "11", "a", "b"} <= {*shown}


def test_dollars_and_underscores_in_levels_are_shown_as_typed(traps):
    data = traps.assign(g=traps["g"].map({"a": "$\\bad^$", "b": "_b"}))
    shown = texts(bn.Model("y ~ g * x", data).fit().plot("effects", ["x", "g"]))
    assert {"\\$\\bad^\\$", "_b"} <= {*shown}


def test_with_no_smooths_the_plot_is_of_the_slopes(quine):
    fit = quine.fit()
    (ax,) = fit.plot(exponentiate=True).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fit.coef.index[1:])
    assert_allclose(ax.lines[0].get_xdata(), np.exp(fit.coef[1:]))


def test_the_contrast_plot_uses_quasi_standard_errors(quine):
    fit = quine.fit()
    segments = np.array(fit.plot("contrasts", "Age").axes[0].collections[0].get_segments())
    widths = segments[:, 1, 0] - segments[:, 0, 0]
    assert_allclose(widths, 2 * 1.959964 * fit.contrasts("Age")["quasi_se"], rtol=1e-6)


def test_the_leverage_plot_has_lines_at_two(quine):
    fit = quine.fit()
    (ax,) = fit.plot("leverage").axes
    assert {line.get_ydata()[0] for line in ax.lines} == {-2, 0, 2}
    assert_allclose(ax.collections[0].get_offsets()[:, 0], fit.leverage)


def test_the_other_kinds_have_a_panel_for_each_thing_shown(by_fit, gam, gam_draws):
    assert len(by_fit.plot("differences").axes) == 1
    assert len(by_fit.plot("derivatives").axes) == 2
    assert len(by_fit.plot("effects").axes) == 3
    assert len(gam.check().plot().axes) == 4
    assert len(gam_draws.plot("beside", fit=gam).axes) == 5


def test_a_wrong_kind_or_option_is_refused(gam, gam_draws):
    with pytest.raises(bn.ModelError, match="Did you mean 'smooths'"):
        gam.plot("smooth")
    with pytest.raises(bn.ModelError, match="Did you mean 'residuals'"):
        gam.plot(residual=True)
    with pytest.raises(bn.ModelError, match="Did you mean 'level'"):
        gam.plot("coefficients", levels=0.9)
    with pytest.raises(bn.UnsupportedError, match="is for a Fit"):
        gam_draws.plot("leverage")


def test_a_dask_fit_draws_smooths_but_refuses_what_needs_rows(traps):
    frame = pytest.importorskip("dask.dataframe").from_pandas(traps, npartitions=2)
    fit = bn.Model("y ~ s(x) + factor(nights)", frame, family="poisson").fit()
    assert len(fit.plot().axes) == 1
    assert len(fit.effects("nights")) == 5
    for call in (fit.check, lambda: fit.plot(residuals=True), lambda: fit.plot("residuals")):
        with pytest.raises(bn.UnsupportedError, match="Dask"):
            call()
