"""What all parts of results.json have in common."""

from pydantic import BaseModel, ConfigDict


class Part(BaseModel):
    """Immutable, and without NaN. Keys that a later release adds are kept as they are."""

    model_config = ConfigDict(
        frozen=True,
        extra="allow",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        revalidate_instances="always",
        defer_build=True,
    )
