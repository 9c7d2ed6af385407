import pytest

from distbp.io import text
from distbp.io.shards import outputs, spool


@pytest.fixture
def cramped(monkeypatch):
    """Tiny buffers, so that a small file is streamed, and in many blocks."""
    monkeypatch.setattr(spool, "BLOCK", 64)
    monkeypatch.setattr(outputs, "WINDOW", 16)
    monkeypatch.setattr(text, "SMALL", 1)
    monkeypatch.setattr(text, "BLOCK", 256)
