import hashlib
import json
import math
import unicodedata

import pytest

from protocol import Survey, SurveyError
from tests import turbine

TOML = """\
name = "pumps"
mechanism = "threshold"
epsilon = 1.5
period = "1d"

[response]
name = "débit"
low = 0
high = 10

[[features]]
name = "age"
low = 0
high = 20
step = 2.5

[[features]]
name = "site"
levels = ["north", "south"]
"""


def test_the_manifest_is_canonical_json_and_the_id_its_hash():
    survey = Survey.from_toml(TOML)
    manifest = (
        '{"epsilon":1.5,"features":[{"high":20,"low":0,"name":"age","step":2.5},'
        '{"levels":["north","south"],"name":"site"}],"mechanism":"threshold","name":"pumps",'
        '"period":86400,"response":{"high":10,"low":0,"name":"débit","thresholds":128},'
        '"version":1,"window":86400}'
    ).encode()
    assert survey.manifest == manifest
    assert survey.id == hashlib.sha256(manifest).digest()[:8]
    assert Survey.from_manifest(b" " + manifest + b"\r\n") == survey
    assert Survey.from_dict(survey.to_dict()) == survey


@pytest.mark.parametrize(
    "source",
    [
        TOML.encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.replace("\n", "\r\n").encode(),
        TOML.replace("\n", "\r"),
        TOML.replace("high = 10", "high = 10.0\nthresholds = 128"),
        TOML.replace('"1d"', '"24h"\nwindow = "1d"'),
        unicodedata.normalize("NFD", TOML),
    ],
)
def test_other_spellings_of_a_file_give_the_same_id(source):
    assert Survey.from_toml(source).id == Survey.from_toml(TOML).id


@pytest.mark.parametrize(
    ("old", "new"),
    [("1.5", "1.6"), ("high = 10", "high = 11"), ("2.5", "5"), ("north", "east"), ("1d", "2d")],
)
def test_any_change_of_meaning_changes_the_id(old, new):
    assert Survey.from_toml(TOML.replace(old, new)).id != Survey.from_toml(TOML).id


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("epsilon", "epsilom", "unknown key 'epsilom'; did you mean 'epsilon'"),
        ("step", "stpe", "feature 'age': unknown key 'stpe'; did you mean 'step'"),
        ("[[features]]", "[[feature]]", "did you mean 'features'"),
        ('"threshold"', '"treshold"', "did you mean 'threshold'"),
        ("1.5", "0", "epsilon: 0 must lie between"),
        ("1.5", "nan", "epsilon: must be a finite number"),
        ("1.5", '"1.5"', "epsilon: must be a number, without quotes"),
        ("1.5", "true", "epsilon: must be a number"),
        ("1.5", "1,5", "not valid TOML.*line 3.*'epsilon = 1,5'"),
        ("high = 10", "high = 0", r"response: low \(0\) must be less than high"),
        ("high = 10", "", "response: the key 'high' is missing"),
        ("high = 10", "high = 1e38", "32-bit floats"),
        ("step = 2.5", "", "'age' needs a step"),
        ("step = 2.5", "step = 3", "high = 21 would fit"),
        ("step = 2.5", "step = 1e-9", "grid points"),
        ('"threshold"', '"moments"', "'age' is private under moments"),
        ('"south"', '"North"', "the level 'North' appears twice"),
        (', "south"', "", "at least two"),
        ('"site"', '"AGE"', "the name 'AGE' appears twice"),
        ('"site"', '"ones"', "cannot be named 'ones'"),
        ('"site"', '"a\\u001b[2J"', "control character"),
        ('"pumps"', '"../x"', "goes into URLs"),
        ('"1d"', '"daily"', "'daily' is not a duration"),
        ('"1d"', "86400", "write a duration in quotes"),
    ],
)
def test_a_wrong_file_names_the_cause(old, new, cause):
    with pytest.raises(SurveyError, match=cause):
        Survey.from_toml(TOML.replace(old, new))


def test_a_file_in_a_code_page_names_the_line():
    with pytest.raises(SurveyError, match="line 7 is not UTF-8"):
        Survey.from_toml(TOML.encode("cp1252"))


def test_too_many_private_columns_point_to_moments():
    features = [{"name": f"x{j}", "low": 0, "high": 1} for j in range(21)]
    assert turbine.survey("private-x", features=features[:20]).layout.count == 2**20
    with pytest.raises(SurveyError, match=r"at most 20 columns.*moments"):
        turbine.survey("private-x", features=features)


def test_too_many_cells_are_refused():
    features = [{"name": f"x{j}", "low": 0, "high": 999, "step": 1} for j in range(4)]
    with pytest.raises(SurveyError, match="1,000,000,000,000 possible cells"):
        turbine.survey("public-x", features=features)


def test_private_x_shares_epsilon_between_its_bits():
    survey = turbine.survey("private-x", epsilon=8)
    assert survey.flip_probability == pytest.approx(1 / (1 + math.exp(2)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda manifest: manifest.replace(b'"version":1', b'"version":2'), "version 2"),
        (lambda manifest: json.dumps(json.loads(manifest)).encode(), "canonical"),
        (lambda manifest: manifest[:-5], "not a manifest"),
        (lambda manifest: b"[]", "not a manifest"),
    ],
)
def test_a_wrong_manifest_is_refused(change, cause):
    with pytest.raises(SurveyError, match=cause):
        Survey.from_manifest(change(Survey.from_toml(TOML).manifest))


def test_a_version_1_manifest_still_opens():
    survey = Survey.from_manifest((turbine.ROOT / "tests/samples/v1/manifest.json").read_bytes())
    assert survey == Survey.from_toml(TOML)
    assert survey.id.hex() == "7cd1b793172db308"
