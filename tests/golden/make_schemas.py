"""`python -m tests.golden.make_schemas`: rewrite docs/schemas from the notices' definitions."""

import json
from pathlib import Path
from typing import get_args

import msgspec

from busproof.wire.notices import AnyNotice

FOLDER = Path(__file__).parents[2] / "docs" / "schemas"


def schemas():
    """Each notice's JSON Schema, by the notice's type."""
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        notice.__struct_config__.tag: draft | msgspec.json.schema(notice)
        for notice in get_args(AnyNotice)
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, schema in schemas().items():
        (FOLDER / f"{name}.json").write_text(json.dumps(schema, indent=1) + "\n")
