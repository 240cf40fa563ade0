"""The names that users of statsmodels try, against statsmodels; and the shape of the public API."""

import inspect
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import tablecombine as tc
from tablecombine.api.completed import Completed
from tablecombine.cli.main import main
from tablecombine.estimability.check import Check


def table():
    rng = np.random.default_rng(3)
    frame = pd.MultiIndex.from_product([list("abcd"), list("vwxyz")], names=["g", "h"]).to_frame(index=False)
    frame["size"] = rng.integers(200, 900, len(frame))
    return frame.assign(y=rng.binomial(frame["size"], rng.uniform(0.05, 0.15, len(frame))))


@pytest.mark.parametrize("dispersion", [1, "estimate"])
@pytest.mark.parametrize("kind", ["exposure", "trials"])
def test_they_agree_with_statsmodels(kind, dispersion):
    frame = table()
    fit = tc.Analysis([tc.Source(frame, "y", **{kind: "size"})], dispersion=dispersion).fit("g + h")
    design = sm.add_constant(pd.get_dummies(frame[["g", "h"]], drop_first=True, dtype=float))
    if kind == "exposure":
        model = sm.GLM(frame["y"], design, sm.families.Poisson(), exposure=frame["size"])
    else:
        model = sm.GLM(frame["y"] / frame["size"], design, sm.families.Binomial(), var_weights=frame["size"])
    theirs = model.fit(tol=1e-12, **({} if dispersion == 1 else {"scale": "X2", "use_t": True}))
    assert list(fit.params.index) == list(fit.bse.index) == list(fit.conf_int().index) == list(fit.coefficients["name"])
    assert list(fit.conf_int().columns) == list(theirs.conf_int().columns) and fit.nobs == theirs.nobs
    np.testing.assert_allclose(fit.params, theirs.params, atol=1e-7)
    np.testing.assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.conf_int(0.2), theirs.conf_int(0.2), atol=1e-6)
    np.testing.assert_allclose(fit.coefficients[["lower", "upper"]], theirs.conf_int(), atol=1e-6)
    if dispersion == "estimate":
        assert fit.bic is None
    else:
        if kind == "trials":
            theirs = sm.GLM(np.c_[frame["y"], frame["size"] - frame["y"]], design, sm.families.Binomial()).fit()
        assert fit.bic == pytest.approx(theirs.bic_llf, rel=1e-9)


def test_a_constrained_fit_has_the_limits_of_the_smaller_model():
    analysis = tc.Analysis([tc.Source(table(), "y", exposure="size")], formula="g + h")
    held, small = analysis.fit("g + h").constrain("h"), analysis.fit("g")
    np.testing.assert_allclose(held.conf_int()[:4], small.conf_int(), atol=1e-7)
    np.testing.assert_allclose(held.coefficients["upper"][:4], small.conf_int()[1], atol=1e-7)
    assert (held.params[4:] == 0).all() and held.conf_int()[4:].isna().all(axis=None)
    assert (held.nobs, held.bic) == (small.nobs, pytest.approx(small.bic))


def test_what_is_not_determined_has_no_limits():
    frame = table().assign(y=lambda own: own["y"] * (own["g"] != "d"))
    fit = tc.Analysis([tc.Source(frame, "y", exposure="size")]).fit("g")
    assert fit.conf_int().isna().any(axis=1).tolist() == fit.params.isna().tolist() == [False, False, False, True]
    with pytest.raises(tc.InputError, match="alpha"):
        fit.conf_int(95)


def test_no_convergence_warns_in_python_and_once_on_the_command_line(tmp_path, capsys):
    with pytest.warns(tc.ConvergenceWarning, match="limit on iterations") as caught:
        tc.example().fit(max_iterations=1)
    assert caught[0].filename == __file__
    main(["example", "fellingham-tolley", "-o", str(tmp_path)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert main(["fit", str(tmp_path / "analysis.toml"), "--max-iterations", "1"]) == 3
    assert capsys.readouterr().err.count("did not converge") == 1


def test_a_search_gives_a_whole_fit(tmp_path):
    chosen = tc.example("andersen").select().fit
    chosen.save(tmp_path / "fit.h5")
    loaded = tc.load(tmp_path / "fit.h5")
    assert type(chosen) is type(loaded) is tc.Fit and "[[source]]" in loaded.analysis_text


def test_a_plain_import_is_light_and_reaches_actuarial():
    code = "import sys, tablecombine as tc; tc.actuarial; assert 'numpy' not in sys.modules; tc.actuarial.mixed_cohort"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def public_callables():
    found = {name: getattr(tc, name) for name in tc.__all__}
    found |= {f"actuarial.{name}": getattr(tc.actuarial, name) for name in tc.actuarial.__all__}
    for owner in (tc.Analysis, tc.Fit, Completed, Check):
        methods = inspect.getmembers(owner, inspect.isfunction)
        found |= {f"{owner.__name__}.{n}": method for n, method in methods if not n.startswith(("_", "require_"))}
    errors = [name for name, value in found.items() if inspect.isclass(value) and issubclass(value, Exception)]
    return {name: value for name, value in found.items() if callable(value) and name not in errors}


@pytest.mark.parametrize("name", public_callables())
def test_a_docstring_has_every_parameter_and_an_example(name):
    value = public_callables()[name]
    parameters = set() if value is tc.Fit else set(inspect.signature(value).parameters) - {"self"}
    assert not parameters - set(
        re.findall(r"\w+", " ".join(str(base.__doc__) for base in getattr(value, "__mro__", [value])))
    )
    assert ">>> " in value.__doc__
