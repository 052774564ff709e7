import pytest


@pytest.fixture
def export(tmp_path):
    """Write a small file, and return its path."""

    def write(content, name="cell.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return path

    return write
