import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.text import read_text
from tests.daemon.tools.workbench.kit import write

TEXT = "name: Peñón\ntemperature: 28 °C\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, newline):
    assert read_text(write(tmp_path / "a", TEXT.replace("\n", newline), encoding), 999) == TEXT


def test_one_windows_byte_does_not_spoil_a_utf8_file(tmp_path):
    (tmp_path / "a").write_bytes("Peñón at 28 ".encode() + b"\xb0C")
    assert read_text(tmp_path / "a", 99) == "Peñón at 28 °C"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("a: 1\nname: Насос\n".encode("cp1251"), r"a:2: the encoding .* save the file as UTF-8"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
        (b"\x7fELF\2\1\1" + bytes(40), "not a text file"),
        (b"x" * 101, "larger than the limit of 100 bytes"),
    ],
)
def test_what_cannot_be_decoded_is_named(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", 100)
