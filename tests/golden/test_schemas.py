import json

import pytest
from jsonschema import Draft202012Validator

from tests.golden.make_log import NOTICES
from tests.golden.make_schemas import FOLDER, schemas


def published(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def fields(schema):
    return {name: list(part.get("properties", ())) for name, part in schema["$defs"].items()}


@pytest.mark.parametrize("name", schemas())
def test_the_published_schema_has_the_notices_fields(name):
    assert fields(published(name)) == fields(schemas()[name])


def test_real_notices_fit_their_schemas_and_a_broken_one_does_not():
    validators = {name: Draft202012Validator(published(name)) for name in schemas()}
    notices = [json.loads(line) for line in NOTICES.read_bytes().splitlines()]
    for notice in notices:
        if notice["type"] != "settlement":
            validators[notice["type"]].validate(notice)
    fine = next(notice for notice in notices if notice["type"] == "fine")
    assert not validators["fine"].is_valid(fine | {"amount_cents": "50.00"})
