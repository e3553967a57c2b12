import pytest

from lgcn_trainer.read.files import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Reads texts as the files of one command."""

    def read(*texts, **options):
        paths = [tmp_path / f"file{index}.csv" for index in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_table(paths, ReadOptions(**options))

    return read
