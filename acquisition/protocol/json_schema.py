"""The protocol's JSON Schema, with which editors complete keys and underline slips."""

import json
from typing import Any

from acquisition.protocol.schema import FORMAT, Protocol


def schema_text() -> str:
    """The schema as a file. It knows keys and types; only `nmrqpt validate` knows the rest."""
    schema = _loosened(Protocol.model_json_schema())
    parts = schema["$defs"]
    schema["properties"]["protocol"]["const"] = FORMAT
    parts["Readout"]["type"] = parts["Step"]["type"] = ["object", "string"]
    for part, key in (("Step", "spins"), ("Report", "sections")):  # one item stands for its list
        choices = parts[part]["properties"][key]["anyOf"]
        choices.append(choices[0]["items"])
    parts["Report"]["properties"]["format"]["enum"].append("md")
    for key in (
        "title",
        "couplings",
        "molecule",
        "sequences",
        "experiments",
        "fit",
        "checks",
        "reports",
    ):
        schema["properties"][key] = {"anyOf": [schema["properties"][key], {"type": "null"}]}
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "nmrqpt protocol"}
    return json.dumps(head | schema, indent=2, sort_keys=True) + "\n"


def _loosened(node: Any) -> Any:
    """Without pydantic's titles, and with numbers allowed as names, since YAML makes them so."""
    if isinstance(node, list):
        return [_loosened(item) for item in node]
    if not isinstance(node, dict):
        return node
    loose = {k: _loosened(v) for k, v in node.items() if k != "title" or not isinstance(v, str)}
    if loose.get("type") == "string" and "maxLength" in loose:
        loose["type"] = ["string", "number"]
    return loose
