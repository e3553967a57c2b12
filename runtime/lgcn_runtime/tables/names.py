"""Column names: matching them, and what they say of a column's part in the table."""

import re
import unicodedata
from collections.abc import Sequence

from lgcn_runtime.base.text import from_cell, name_key

_UNIT = re.compile(  # one factor of a unit, in small letters
    r"(?:[kmµμunh]?(?:m|g|l|s|w|wh|va|var|v|a|pa[ag]?|bar[ag]?|hz|j|n|mol|ohm|ω|cal)|nm|[cds]m"
    r"|[kmd]?t|g(?:j|w|wh|cal)|%|‰|[$€£¥]|[°º] ?[cfkс]?|℃|deg ?[cfk]?|c|f|k|h|hr|d|day|min|sec"
    r"|rpm|ppm|ppb|ppmv|psi[ag]?|ph|cp|cst|usd|eur|meq|kgf|tpd|tph|gph|gpm|lph|lpm|[as]?cfm|mph"
    r"|kph|mscf|mmscfd|ft|in|lbs?|klb|gal|bbl|bpd|(?:mm)?btu|hp|tons?|amps?|pct|ntu|brix|mesh"
    r"|microns?|mws|mmhg|mmh2o|inh2o|atm|db|wt|vol|1|т|ч|кг|м|мм|мкм|а|в|квт|кпа|мпа|бар)"
    r"(?:(?:(?<=[mмs])|(?<=ft)|(?<=in))\^?-?[23²³])?"
)
_BRACKETED = re.compile(r"(.*\S)\s*(?:\(([^()]+)\)|\[([^\[\]]+)\])|(.*\S), (\S+)")
_COLOURS = re.compile(r"\x1b\[[0-9;]*m|[\ufeff\u200b]")
_WORD = re.compile(r"[A-ZÀ-Þ]+(?![a-zß-ÿ])|[^\W\d_][^\W\d_A-Z]*")


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


TIME_WORDS = _set(
    "time timestamp datetime date stamp epoch zeit uhrzeit zeitstempel datum fecha hora tiempo"
    " data ora heure temps horodatage tijd tid czas aika tarih saat cas godzina время дата"
    " ωρα ημερομηνια 时间 日期 日時 時刻 日付 시간 날짜"
)
DATE_WORDS = _set("date datum fecha дата ημερομηνια 日期 日付 날짜")
HOUR_WORDS = _set(
    "time clock hour hr hhmm hhmmss zeit uhrzeit stunde hora heure ora tijd uur tid klokkeslett"
    " czas godzina aika saat cas время час ωρα 时间 時刻 時間 시간 时 時"
)
YEAR_WORDS = _set("year yr yyyy jahr ano annee anno jaar rok год 年")
MONTH_WORDS = _set("month monat mes mois mese maand miesiac месяц 月")
DAY_WORDS = _set("day tag dia jour giorno dag dzien день 日")
ORDINAL_WORDS = _set("doy dayofyear julianday jday yday")
MINUTE_WORDS = _set("minute min minuto minuut minuta минута 分")
SECOND_WORDS = _set("second sec sekunde segundo seconde secondo sekunda секунда 秒")
SAMPLED_WORDS = _set(
    "sample sampled sampling collected collection taken probe probenahme probenahmedatum"
    " probenahmezeit muestra muestreo prelevement amostra coleta prelievo campionamento отбора"
    " proben entnahme monstername 采样 取样"
)
REPORTED_WORDS = _set(
    "reported report result results received entered entry approved ready released completed"
    " analysed analyzed analysis available logged tested authorised authorized inserted stored"
    " freigabe eingang analyse analisis analise 报告"
)
START_WORDS = _set(
    "start started begin from beginn anfang von startzeit inicio desde debut inizio"
    " начало 开始 開始"
)
END_WORDS = _set(
    "end ended finish finished stop to until ende bis endzeit fin final fim hasta fine einde конец"
    " окончание 结束 終了"
)
TAG_WORDS = _set(
    "tag tagname tagid tagindex tagpath varname variable name item point pointname signal sensor"
    " channel parameter metric measurement analysis analyte test component property тег параметр"
    " valueid valuename field entity tags series topic messstelle variavel parametro parametre"
)
VALUE_WORDS = _set(
    "value valuey varvalue val result reading pv wert messwert ergebnis valor resultado valeur"
    " resultat valore waarde значение результат 值 数值 値 값"
    " realvalue floatvalue intvalue processvalue formattedentry"
)
QUALITY_WORDS = _set("quality status statuscode validity valid qualitat calidad qualite qualidade")
UNIT_WORDS = _set("unit units uom engunits einheit unidad unidades unite unidade")
TOTAL_WORDS = _set(
    "total totals subtotal sum average avg mean median min max minimum maximum count stdev std"
    " summe gesamt mittelwert promedio media suma moyenne somme totale итого среднее 合计 合計 平均"
)

# What a time is the time of, in one word with it: Probenzeit, STARTTIME, 开始时间, Chargenende.
_COMPOUND = re.compile(
    f"({'|'.join(sorted(SAMPLED_WORDS | REPORTED_WORDS | START_WORDS | END_WORDS))})s?"
    "(time|date|zeit|datum|tijd|tid|时间|日期|日時|時刻)|(.{3,})(beginn|anfang|ende)"
)

VALUE_SUFFIX = re.compile(r"[ ._/-]+(?:ValueY?|Wert|Valor|Valeur)$", re.IGNORECASE)
LOST = "\ufffd"  # what a program leaves of a letter that it could not decode


def tidy(cell: str) -> str:
    """A name as it is meant: no stray spaces, invisible marks or spreadsheet escape."""
    return from_cell(" ".join(unicodedata.normalize("NFC", _COLOURS.sub("", cell)).split()))


def folded(text: str) -> str:
    """`text` with no case, accents or full-width forms."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", "".join(c for c in letters if not "\u0300" <= c < "\u0370"))


def words(name: str) -> list[str]:
    """`SampleTime` and `sample_time` both give sample, time."""
    found: list[str] = []
    for word in map(folded, _WORD.findall(unicodedata.normalize("NFKC", name))):
        compound = _COMPOUND.fullmatch(word)
        found += filter(None, compound.groups()) if compound else [word]
    return found


def is_called(name: str, known: frozenset[str]) -> bool:
    """Whether the name is made of such words alone, as `Tag Name` is of the words for a tag."""
    parts = words(split_unit(name)[0])
    return bool(parts) and ("".join(parts) in known or all(part in known for part in parts))


def is_anonymous(name: str) -> bool:
    return is_called(name, VALUE_WORDS) or bool(re.fullmatch(r"c\d+", name))


def is_tag_name(name: str) -> bool:
    return is_called(name, TAG_WORDS | {"id", "short"}) and mentions(name, TAG_WORDS)


def label_pairs(label: str) -> list[tuple[str, str]]:
    """The pairs of a series' label such as `line=1,signal=feed`; none for any other label."""
    pairs = [part.partition("=") for part in re.split(r"[,;]\s*", label.strip("{}"))]
    whole = all(key and value and "{" not in key for key, _, value in pairs)
    return [(key.strip(), value.strip('" ')) for key, _, value in pairs] if whole else []


def unscrambled(text: str) -> str:
    """UTF-8 that was once opened as a Windows code page, as in `fÃ©vr`, as it was before."""
    try:
        return text if text.isascii() else text.encode("cp1252").decode()
    except UnicodeError:
        return text


def with_lost_letters(word: str) -> re.Pattern[str]:
    """What a word may have been. Each lost letter left one mark, or one for each of its bytes."""
    parts = re.split(f"([{LOST}?]+)", word)
    gaps = (f"[^\\x00-\\x7f]{{1,{len(part)}}}" for part in parts[1::2])
    pieces = zip(map(re.escape, parts[::2]), [*gaps, ""], strict=True)
    return re.compile("".join(kept + gap for kept, gap in pieces), re.IGNORECASE)


def mentions(name: str, known: frozenset[str]) -> bool:
    return not known.isdisjoint(words(name))


def is_unit(text: str) -> bool:
    parts = re.split(r"\s*[/·*]\s*|(?<=%)\s*(?=\w)|(?<=\w)\s*(?=%)", text.strip().casefold())
    return len(text) <= 16 and text.strip() != "1" and all(map(_UNIT.fullmatch, parts))


def split_unit(name: str) -> tuple[str, str]:
    """`feed (t/h)` gives feed and t/h. Brackets that hold no unit, as in `CO(GT)`, stay."""
    if len(name) < 200 and (match := _BRACKETED.fullmatch(name)):
        unit = (match[2] or match[3] or match[5]).strip()
        if is_unit(unit):
            return match[1] or match[4], unit
    return name, ""


def same_unit(one: str, other: str) -> bool:
    """Whether two units agree, as far as both are known."""
    return not one or not other or folded(one).split() == folded(other).split()


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where `wanted` stands in `names`, by the strictest comparison that finds it at all."""
    for key in (tidy, _loose, _bare):
        sought = key(wanted)
        if found := [index for index, name in enumerate(names) if name and key(name) == sought]:
            return found
    damaged = [index for index, name in enumerate(names) if LOST in name]
    return [i for i in damaged if with_lost_letters(split_unit(names[i])[0]).fullmatch(wanted)]


def _loose(name: str) -> str:
    return name_key(unicodedata.normalize("NFKC", tidy(name)))


def _bare(name: str) -> str:
    return name_key(_loose(split_unit(tidy(name))[0]).replace("_", " "))
