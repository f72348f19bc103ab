"""The command that repeats the paper's experiments, on a few subsamples."""

import numpy as np
import pytest
import statsmodels.api as sm

from benchmarks.paper import experiments, measures
from benchmarks.paper.__main__ import main
from benchmarks.paper.experiments import Outcome, Setting
from benchmarks.paper.reference import quantile_regression


def test_the_command_draws_each_figure_and_resumes(turbine_files, tmp_path, capsys, monkeypatch):
    arguments = ["--subsamples", "3", "--output", str(tmp_path)]
    main(arguments)
    tables = capsys.readouterr().out
    names = {path.stem.removeprefix("paper-") for path in tmp_path.glob("*.png")}
    assert names == {"public-x", "private-x", "truncation", "non-private", "bias"}
    assert (tmp_path / "tables.md").read_text(encoding="utf-8").strip() == tables.strip()
    assert "| private-x, ε = 25, n = 100 | 3 | too few reports |" in tables
    assert "of 168 fits were refused" in tables

    monkeypatch.setattr(experiments.Study, "run", lambda *_: pytest.fail("ran a setting again"))
    main([*arguments, "--resume"])
    assert capsys.readouterr().out == tables
    with pytest.raises(pytest.fail.Exception):
        main([*arguments, "--resume", "--seed", "1"])


@pytest.mark.parametrize("miss", [None, 0.0, 0.3])
def test_the_reference_is_quantile_regression_whatever_the_guess(miss):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(4_000, 3)) + np.array([1000, 0, 5])
    y = design @ [0.1, 2, -1] + rng.gamma(2, size=len(design))
    wanted = sm.QuantReg(y, design).fit(0.3, p_tol=1e-9, max_iter=5000).params
    guess = None if miss is None else wanted + np.array([0, miss, 0])
    np.testing.assert_allclose(quantile_regression(design, y, 0.3, guess), wanted, rtol=1e-4)


def test_the_slope_leaves_out_settings_in_which_most_fits_failed():
    draws = np.random.default_rng(0).normal(size=(200, 3))
    outcomes = {Setting("public-x", n): Outcome(draws / n**0.5, 0, {}) for n in (100, 1000)}
    outcomes[Setting("public-x", 10)] = Outcome(draws[:5], 0, {"too few reports": 195})
    slope, error = measures.slope(list(outcomes), outcomes)
    assert slope == pytest.approx(-1)
    assert 0.01 < error < 0.1
