"""The commented protocols that come with nmrqpt."""

from pathlib import Path


def shipped_protocols() -> dict[str, Path]:
    """By name. A wheel has them inside the package, a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    inside = package / "shipped_protocols"
    folder = inside if inside.is_dir() else package.parent / "protocols"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
