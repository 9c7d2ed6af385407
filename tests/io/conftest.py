import pytest

import distbp.io.csr
import distbp.io.text


@pytest.fixture(params=["python", "kernels"])
def parser(request, monkeypatch):
    """Run a test as small files are read, and again as large ones are: by the kernels, in many blocks."""
    if request.param == "kernels":
        monkeypatch.setattr(distbp.io.text, "SMALL", 0)
        monkeypatch.setattr(distbp.io.text, "BLOCK", 61)
        monkeypatch.setattr(distbp.io.text, "HEAD", 1 << 20)
        monkeypatch.setattr(distbp.io.csr, "FEW", 0)


@pytest.fixture
def save(tmp_path):
    def write(content, name="input.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
