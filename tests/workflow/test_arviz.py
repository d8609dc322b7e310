import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.inference.distributions import Draws

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")


@pytest.fixture(scope="module")
def sampled(quine):
    return quine.sample(draws=200, tune=150, chains=2, seed=1, progress=False)


def test_loo_equals_arviz_own_and_leaves_the_log_likelihood(sampled):
    ours = sampled.loo()
    theirs = az.loo(sampled.idata, pointwise=True)
    assert isinstance(ours, type(theirs))
    # Older releases of ArviZ divide this variance by n.
    se = np.sqrt(theirs.n_data_points * theirs.elpd_i.var(ddof=1))
    assert_allclose([ours.elpd, ours.se, ours.p], [theirs.elpd, se, theirs.p])
    assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-9)


def test_loo_of_many_rows_works_in_chunks_and_keeps_no_array(gam, gam_draws, monkeypatch):
    whole = gam_draws.loo()
    monkeypatch.setattr("bayes_nbgam.checks.loo._KEPT_CELLS", 1000)
    monkeypatch.setattr(Draws, "chunk_rows", 64)
    again = gam.draw(400, seed=1)
    assert_allclose(again.loo().elpd_i, whole.elpd_i)
    assert "log_likelihood" not in again.idata.children


def test_compare_ranks_posteriors_as_arviz_does(sampled, quine):
    models = {"null": quine.update("~ 1").fit().draw(400, seed=1), "full": sampled}
    ours = bn.compare(models)
    theirs = az.compare({name: x.idata for name, x in models.items()}, round_to="none")
    assert list(ours.index) == list(theirs.index) == ["full", "null"]
    assert_allclose(ours[["elpd", "delta_se", "weight"]], theirs[["elpd", "dse", "weight"]], 1e-4)


def test_arviz_summarises_and_draws_the_groups(sampled):
    idata = sampled.add_groups(seed=1)
    means = az.summary(idata, round_to="none")["mean"]
    assert means["coef[Eth[N]]"] == pytest.approx(sampled.coef_table().loc["Eth[N]", "estimate"])
    assert (az.psense_summary(idata).loc["coef[Eth[N]]", ["prior", "likelihood"]] > 0).all()
    assert az.plot_forest(idata).viz["figure"].item().axes
    assert az.plot_trace(idata, var_names="theta").viz["figure"].item().axes
    assert az.plot_ppc_rootogram(idata).viz["figure"].item().axes
    plt.close("all")


def test_arviz_takes_the_prior_predictive(quine):
    prior = quine.prior_predictive(draws=100, seed=1)
    assert "theta" in az.summary(prior, group="prior", kind="stats").index
    assert az.plot_dist(prior, group="prior", var_names="coef").viz["figure"].item().axes
    plt.close("all")


def test_beside_joins_the_two_tables_and_refuses_another_model(gam, gam_draws, quine):
    table = gam_draws.beside(gam)
    assert table.loc["theta", ("fit", "estimate")] == pytest.approx(gam.theta)
    spreads = gam_draws.variance_components()
    assert table.loc["sd s(x2)", ("posterior", "upper")] == spreads.loc["s(x2)", "upper"]
    with pytest.raises(bn.ModelError, match="terms and family"):
        gam_draws.beside(quine.fit())
