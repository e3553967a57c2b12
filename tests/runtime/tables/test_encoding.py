import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.encoding import to_utf8


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        *(
            (form, "Dichte ρ;°C")
            for form in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")
        ),
        ("cp1252", "Mühle;Débit;°C;µm;m³/h"),
        ("cp1250", "Przepływ;Ciśnienie;Prąd"),
        ("cp1251", "Время;Ток мельницы;°C"),
        ("gbk", "时间;给矿量;磨机电流"),
        ("cp932", "時刻;ミル電流;給鉱量"),
    ],
)
def test_the_encoding_is_found(encoding, names):
    assert to_utf8(f"{names}\r\n1;2\r3;4\n".encode(encoding))[0].decode() == f"{names}\n1;2\n3;4\n"


def test_korean_is_told_from_chinese_by_a_known_name_or_the_option():
    data = "시간,입도\n1,2\n".encode("cp949")
    assert to_utf8(data, expected=["입도"]) == to_utf8(data, "cp949")
    assert "입도" in to_utf8(data, "cp949")[0].decode()
    with pytest.raises(InputError, match="--encoding gbk or cp949"):
        to_utf8(data)


@pytest.mark.parametrize("page", ["gbk", "cp949"])
def test_a_comment_needs_no_choice_between_korean_and_chinese(page):
    comment = {"gbk": "磨机电流", "cp949": "입도"}[page]
    assert to_utf8(f"unit = 1  # {comment}\n".encode(page))[0].startswith(b"unit = 1  # ")


def test_a_stray_byte_does_not_spoil_utf8():
    assert to_utf8("Mühle;Größe;".encode() + b"caf\xe9")[0].decode() == "Mühle;Größe;café"


@pytest.mark.parametrize("data", [bytes(range(256)) * 4, "a,b\n".encode("utf-16")[:-1]])
def test_what_is_not_whole_text_is_refused(data):
    with pytest.raises(InputError, match="export it"):
        to_utf8(data)
