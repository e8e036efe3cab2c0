"""Versions, the protocol, and a hash of every input file."""

import hashlib
from collections.abc import Iterator

from acquisition.report.blocks import Block, Code, Listing, Table, Text
from acquisition.results.store import Results


def blocks(results: Results) -> Iterator[Block]:
    """Enough to tell whether two reports come from the same data."""
    origin = results.summary.provenance
    versions = ", ".join(f"{name} {version}" for name, version in origin.versions.items())
    yield Text(f"Analysed on {origin.created} with {versions}.")
    yield Text("To save each panel as a vector file, run: nmrqpt report FOLDER --figures svg")
    listed = "".join(f"{digest}  {name}\n" for name, digest in sorted(origin.sha256.items()))
    fingerprint = hashlib.sha256(listed.encode(errors="replace")).hexdigest()
    yield Table(
        "Input",
        ("Files", "Fingerprint"),
        [(str(len(origin.sha256)), Code(fingerprint))],
        "The fingerprint changes if any input file does. results.json has the SHA-256 of each.",
    )
    yield Listing(origin.protocol_file, origin.protocol_text)
    hashes = [(name, Code(digest)) for name, digest in origin.sha256.items()]
    yield Table("Input files", ("File", "SHA-256"), hashes, folded=True)
