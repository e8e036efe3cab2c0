"""The kinds of value that the parts of a protocol are made of."""

import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
)

from acquisition.protocol import quantities

TYPED = WithJsonSchema({"type": ["string", "number"]})
_RANGES = WithJsonSchema(
    {"type": ["string", "integer", "array"], "items": {"type": ["string", "integer"]}}
)


def as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def folded(synonyms: dict[str, str] | None = None) -> BeforeValidator:
    """Keywords in any case, with spaces or underscores for hyphens."""

    def fold(value: object) -> object:
        word = re.sub("[ _]", "-", value.strip().lower()) if isinstance(value, str) else value
        return (synonyms or {}).get(word, word) if isinstance(word, str) else word

    return BeforeValidator(fold)


def distinct(what: str, key: Callable[[Any], object] = lambda item: item) -> AfterValidator:
    def check(items: list[Any]) -> list[Any]:
        seen = set()
        for name in map(key, items):
            if name in seen:
                raise ValueError(f"the {what} {name} is listed twice; give each its own name")
            seen.add(name)
        return items

    return AfterValidator(check)


def _portable(path: str) -> str:
    if re.search("[\x00-\x1f\x85\xa0\u2028\u2029]", path):
        raise ValueError(
            "in double quotes a backslash starts an escape such as \\n; "
            "put the path in single quotes, or write it with /"
        )
    return path.replace("\\", "/")


Seconds = Annotated[float, BeforeValidator(quantities.seconds), TYPED]
Number = Annotated[int, BeforeValidator(quantities.whole_number), TYPED]
Numbers = Annotated[
    list[int], Field(min_length=1), BeforeValidator(quantities.number_list), _RANGES
]
Switch = Annotated[bool, BeforeValidator(quantities.switch)]
Name = Annotated[str, Field(min_length=1, max_length=100)]
Names = Annotated[list[Name], Field(min_length=1), BeforeValidator(as_list), distinct("spin")]
FilePath = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_portable)]


class Part(BaseModel):
    """A part of a protocol: immutable, and unknown keys are faults."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )
