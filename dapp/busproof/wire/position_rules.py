"""The rules of the position checks."""

from typing import Annotated, Literal

from msgspec import Meta

from busproof.wire.types import Strict


class PositionRules(Strict, frozen=True):
    rule_set: Literal["field", "paper"] = "field"
    radio_range_m: Annotated[int, Meta(ge=1, le=1000)] = 100
    # Under `paper`: whether a displacement proof may anchor the next one.
    update: bool = True
