"""Every example runs, and the number that it prints last is right."""

import runpy
import shutil
import subprocess

import numpy as np
import pytest
from common import ROOT, import_nnx, run_python
from scipy.optimize import minimize_scalar
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.preprocessing import PolynomialFeatures, scale


def best_ridge_penalty():
    patients, progression = load_diabetes(return_X_y=True)
    rows = scale(PolynomialFeatures(2, include_bias=False).fit_transform(patients))
    targets = scale(progression)

    def validation_loss(penalty):
        fit = Ridge(200 * penalty, fit_intercept=False).fit(rows[:200], targets[:200])
        return np.mean((fit.predict(rows[200:]) - targets[200:]) ** 2)

    return minimize_scalar(validation_loss, bounds=(0.01, 10)).x


IS_RIGHT = {
    "cart_swing": lambda height: height == pytest.approx(0.5, abs=1e-4),
    "inpaint": lambda gain: gain > 12,
    "finite_elements": lambda force: force == pytest.approx(1, abs=1e-3),
    # The letters' frequencies alone give 3.1.
    "flax_transformer": lambda loss: loss < 2.7,
    "photon_counts": lambda gain: gain > 2,
    "physics_informed": lambda error: error < 1e-5,
    "preconditioned_pde": lambda growth: growth < 1.3,
    # Of ten normal deviates, the largest is seldom outside these.
    "spectral_lines": lambda deviations: 0.8 < deviations < 3.5,
    "tune_ridge": lambda penalty: penalty == pytest.approx(best_ridge_penalty(), rel=2e-3),
}


def test_no_example_is_left_out():
    names = {path.stem for path in (ROOT / "examples").glob("*.py")}
    assert names == {*IS_RIGHT, "two_processes", "options"}


@pytest.mark.parametrize("name", IS_RIGHT)
def test_an_example(name, tmp_path, monkeypatch, capsys, default_precision):
    if name == "flax_transformer":
        import_nnx()
    picture = tmp_path / "picture.png"
    arguments = [f"{ROOT}/examples/{name}.py", "--small", "--picture", str(picture)]
    monkeypatch.setenv("MPLBACKEND", "Agg")
    if name == "inpaint":  # The README's is compiled as a user's would be, without the quick flags.
        output = run_python(*arguments, XLA_FLAGS="")
    else:
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr("sys.argv", arguments)
        runpy.run_path(arguments[0])
        output = capsys.readouterr().out
    assert IS_RIGHT[name](float(output.split()[-1])), output
    assert picture.stat().st_size > 10_000


def test_two_processes():
    isolate = ["unshare", "--map-root-user", "--net", "--uts", "true"]
    if not shutil.which("unshare") or subprocess.call(isolate):
        pytest.skip("needs Linux network namespaces")
    output = run_python("examples/two_processes.py")
    assert "Converged" in output
    assert float(output.split("one process:")[1].split()[0]) < 1e-7
