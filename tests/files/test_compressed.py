"""Tables that are shipped compressed."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pytest
from readers import counts, parameter, series

from jaxepi.errors import InputError
from jaxepi.files import compressed

TEXT = b"day,place,cases\n1,east,5\n1,west,3\n2,east,8\n2,west,2\n"


def zipped(content, names=("data/", "data/cases.csv", "__MACOSX/data/._cases.csv")):
    with zipfile.ZipFile(stored := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return stored.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(stored := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("cases.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return stored.getvalue()


@pytest.mark.parametrize("packed", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_every_reader_unpacks(tmp_path, packed):
    (path := tmp_path / "data").write_bytes(packed(TEXT))
    assert series(str(path), where={"place": "west"}) == ([1, 2], [3, 2])
    assert counts(str(path), repeated="sum") == {1: 8, 2: 10}
    path.write_bytes(packed(b"1,2\n3,4\n"))
    assert parameter("x[site, site]", table=str(path)) == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (gzip.compress(TEXT, mtime=0)[:-12], "cannot be unpacked"),
        (lzma.compress(TEXT)[:20] + TEXT, "cannot be unpacked"),
        (zipped(TEXT, ["a.csv", "b.csv"]), "holds 'a.csv' and 'b.csv'"),
        (tarred(TEXT), "tar archive"),
        (b"\x28\xb5\x2f\xfd" + TEXT, "compressed with zstd"),
        (gzip.compress(1000 * TEXT), "unpacked, the file is over"),
    ],
    ids=["cut short", "damaged", "two files", "tar", "zstd", "too large"],
)
def test_what_cannot_be_unpacked_is_refused(tmp_path, monkeypatch, content, said):
    monkeypatch.setattr(compressed, "MAX_UNPACKED_BYTES", 20_000)
    (path := tmp_path / "data.csv.gz").write_bytes(content)
    with pytest.raises(InputError, match=said):
        series(str(path))
