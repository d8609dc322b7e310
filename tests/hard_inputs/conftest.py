import pytest

from bayes_nbgam.design import Passes


@pytest.fixture
def counted(monkeypatch):
    """Fit a model, and give with the fit its number of passes over the rows."""
    calls, total = [], Passes.total
    monkeypatch.setattr(Passes, "total", lambda *args: calls.append(1) or total(*args))

    def fit(model, **options):
        calls.clear()
        return model.fit(**options), len(calls)

    return fit
