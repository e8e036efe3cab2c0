"""The sound parts of a faulty protocol, so that a slip in one hides no deeper fault in another."""

from typing import Any

from acquisition.protocol.load import ProtocolFile, check_source
from acquisition.protocol.source import Place, Source

_FILLER = {"delays": ["0", "1"], "inputs": ["a"], "readouts": [{"name": "a", "steps": []}]}


def sound_part(source: Source, text: str, place: Place) -> ProtocolFile | None:
    """A protocol of only the spins and the key at `place`; None if one of them has a fault.

    The other keys that a protocol needs hold fillers. Readouts take the couplings along.
    """
    tomography = {**_FILLER, "expnos": "1", "reference": "2"}
    content: dict[str, Any] = {"protocol": "1", "tomography": tomography}
    places: list[Place] = [("spins",), place]
    if place[-1] == "readouts" and source.get(("couplings",)) is not None:
        places.append(("couplings",))
    if place[-1] == "readouts" and source.get(("sequences",)) is not None:
        places.append(("sequences",))
    for kept in places:
        if (value := source.get(kept)) is None:
            return None
        # A fault that reading found, such as a decimal comma, leaves a value that looks sound.
        if any(at[: len(kept)] == kept for at in source.misread):
            return None
        (content if len(kept) == 1 else tomography)[str(kept[-1])] = value
    part = Source(source.path, content, source.lines)
    protocol = check_source(part)
    return ProtocolFile(protocol, text, part) if protocol and not part.faults else None
