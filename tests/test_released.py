"""What a release offered and stored keeps working. Each folder of data/released was written by that commit."""

import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import galahad_xp as gx

RELEASED = Path(__file__).parent / "data" / "released"


def files(pattern):
    return pytest.mark.parametrize(
        "path", sorted(RELEASED.glob(f"*/{pattern}")), ids=lambda path: f"{path.parent.name}-{path.stem}"
    )


def assert_has(stored, fields):
    assert fields
    for name, value in fields.items():
        np.testing.assert_equal(eval(f"stored{name}", {"stored": stored}), value, err_msg=name)


@files("*.pickle")
def test_a_pickle_opens_whole(path):
    stored, fields = pickle.loads(path.read_bytes())
    assert repr(stored)
    assert_has(stored, fields)


@files("*.spc")
def test_a_written_specfile_is_read_as_it_was_meant(path):
    control, fields = pickle.loads(path.with_suffix(".pickle").read_bytes())
    assert_has(type(control).from_specfile(path), fields)


@files("matrix_*.pickle")
def test_a_stored_matrix_can_be_solved_with(path):
    assert gx.blls.solve(pickle.loads(path.read_bytes())[0], [5, 8]).x == pytest.approx([1, 2])


@files("*_regression.pickle")
def test_a_stored_estimator_predicts_and_fits_again(path):
    model, _ = pickle.loads(path.read_bytes())
    X = np.random.default_rng(0).random((30, model.n_features_in_))
    y, coef = model.predict(X), model.coef_
    assert y == pytest.approx(X @ coef + model.intercept_)
    assert model.set_params(alpha=0.0).fit(X, y).coef_ == pytest.approx(coef)


@files("public_names.txt")
def test_every_released_name_and_call_remains(path):
    today = dict(
        re.match(r"([\w.]+)(.*)", line).groups()
        for line in (RELEASED.parent / "public_names.txt").read_text().splitlines()
    )
    for line in path.read_text().splitlines():
        name, rest = re.match(r"([\w.]+)(.*)", line).groups()
        if rest != today[name]:  # only keywords with defaults may have been added
            old, new = (ast.parse(f"def f{text}: pass").body[0].args for text in (rest, today[name]))
            assert [a.arg for a in new.args][: len(old.args)] == [a.arg for a in old.args], name
            assert {a.arg for a in old.kwonlyargs} <= {a.arg for a in new.kwonlyargs}, name
            assert len(new.args) - len(new.defaults) <= len(old.args) - len(old.defaults), name
            assert new.kw_defaults.count(None) <= old.kw_defaults.count(None), name
