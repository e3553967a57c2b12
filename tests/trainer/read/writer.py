"""Writes a known, simulated table in a random mix of the forms that docs/data-files.md lists."""

import io
import random
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import openpyxl
import polars as pl

MONTHS = {
    "en": "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec",
    "de": "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
    "fr": "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "fr, accents lost": "janv f\ufffdvr mars avr mai juin juil ao\ufffdt sept oct nov d\ufffdc",
    "fr, scrambled": "janv fÃ©vr mars avr mai juin juil aoÃ»t sept oct nov dÃ©c",
    "es": "ene feb mar abr may jun jul ago sep oct nov dic",
    "pt": "jan fev março abr maio jun jul ago set out nov dez",
    "it": "gen feb mar apr mag giu lug ago set ott nov dic",
    "nl": "jan feb mrt apr mei jun jul aug sep okt nov dec",
    "sv": "januari februari mars april maj juni juli augusti september oktober november december",
    "pl": "sty lut mar kwi maj cze lip sie wrz paź lis gru",
    "tr": "Oca Şub Mar Nis May Haz Tem Ağu Eyl Eki Kas Ara",
    "ru": "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
}
DATES = [
    "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%y/%m/%d",
    "%d-{month}-%y", "%d {month} %Y", "%Y年%m月%d日", "%a %d.%m.%Y",
]  # fmt: skip
CLOCKS = ["%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%H:%M:%S.000", "%H.%M.%S"]
STAMPS = [
    "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%dT%H:%M:%S+00:00", "%Y%m%dT%H%M%S", "%Y%m%d%H%M%S",
    "%a %b %d %H:%M:%S UTC %Y", "%H:%M:%S %d/%m/%Y", "DT#%Y-%m-%d-%H:%M:%S", "%Y-%m-%d-%H-%M-%S",
    "{days}", "{unix}", "{unix}000", "{unix}000000000",
]  # fmt: skip
NAMES = [
    ("Time", "Date", ["feed", "current", "PS"]),
    ("Uhrzeit", "Datum", ["Aufgabe", "Mühlenstrom", "Feinheit"]),
    ("Heure", "Date", ["débit", "intensité", "finesse"]),
    ("Время", "Дата", ["подача", "мощность", "крупность"]),
    ("Godzina", "Data", ["przepływ", "prąd", "gęstość"]),
    ("时间", "日期", ["给矿量", "电流", "粒度"]),
    ("時刻", "日付", ["フィード", "電流", "粒度"]),
    ("시간", "날짜", ["공급량", "전류", "입도"]),
]
# The Windows code page of each of these languages.
PAGES = ["cp1252", "cp1252", "cp1252", "cp1251", "cp1250", "gbk", "cp932", "cp949"]
# Where the clocks change, with a night on which they do, in UTC.
CHANGES = [
    ("Europe/Berlin", datetime(2025, 10, 26, 1)), ("Europe/Berlin", datetime(2025, 3, 30, 1)),
    ("America/Chicago", datetime(2025, 11, 2, 7)), ("Australia/Sydney", datetime(2025, 4, 5, 16)),
]  # fmt: skip
NUMBERS = [
    "{:.2f}",
    "{:.2f}",
    "{:,.2f}",
    "{:,.2f} spaced",
    "{:.6E}",
    "{:.2f} %",
    "(-)",
    "trailing -",
]
UNITS = ["t/h", "kW", "%"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", *["code page"] * 4]
WORDS = ["Bad Input", "#N/A", "I/O Timeout", "NaN", "", "1.#QNAN", "3.4e29"]
SHAPES = ["wide", "wide", "wide", "records", "segments", "long", "long by tag", "series", "paired"]


@dataclass
class Written:
    data: bytes
    times: list[float]
    columns: dict[str, list[float | None]]
    choices: list[str]
    headed: bool
    day_first: bool
    zone: tzinfo
    encoding: str | None
    twice: set[float]  # the times in autumn's repeated hour


class _Writer:
    def __init__(self, seed):
        self.random, self.choices = random.Random(seed), []
        self.container = self.pick(["text"] * 7 + ["xlsx", "parquet", "arff"])
        self.separator = self.pick([*",;\t| ", "   "]) if self.container == "text" else ""
        # With no mark between the cells, an empty one would shift the others.
        self.full = self.container == "arff" or self.separator.startswith(" ")
        self.zone, self.encoding = UTC, None
        self.mark = self.pick(".,") if self.container == "text" else "."
        self.numbers = self.pick(NUMBERS) if self.container == "text" else NUMBERS[0]
        self.clock_name, self.date_name, self.tags = language = self.pick(NAMES)
        self.page = PAGES[NAMES.index(language)]
        self.months = MONTHS[self.pick(list(MONTHS))].split()
        self.time_form = self.pick(["joined", "joined", "stamp", "apart", "apart", "calendar"])
        self.date, self.stamp = self.pick(DATES), self.pick(STAMPS)
        if self.page == "cp949":
            self.date = self.date.translate(str.maketrans("年月日", "년월일"))
        self.clock = self.pick([*CLOCKS, "%H%M", "%H%M%S", "{share}"])
        if self.time_form != "apart" and (
            self.clock == "{share}"
            or " " in self.date
            or not self.date.isascii()
            or "{" in self.date
        ):
            self.clock = self.pick(CLOCKS)

    def pick(self, options):
        choice = self.random.choice(options)
        self.choices.append(repr(choice))
        return choice

    def maybe(self, what, chance=0.25):
        happens = self.random.random() < chance
        self.choices += [what] * happens
        return happens

    def number(self, value):
        if isinstance(value, str):
            return value.replace(".", self.mark)
        if self.container == "xlsx":
            return value
        if "{" in self.numbers:
            text = self.numbers.removesuffix(" spaced").format(value)
        else:
            text = f"({-value:.2f})" if self.numbers == "(-)" else f"{-value:.2f}-"
            text = text if value < 0 else f"{value:.2f}"
        text = text.replace(",", " ") if "spaced" in self.numbers else text
        return text.translate(str.maketrans(".,", ",.")) if self.mark == "," else text

    def time_names(self, prefix=""):
        if self.time_form == "calendar":
            return ["year", "month", "day", "hour", "minute"]
        names = [self.date_name, self.clock_name][self.time_form != "apart" :]
        return [f"{prefix} {name}".strip() for name in names]

    def time(self, moment):
        unix = int(moment.replace(tzinfo=UTC).timestamp())
        if self.time_form != "stamp" or not re.search("Z|UTC|00:00|unix", self.stamp):
            moment = datetime.fromtimestamp(unix, self.zone)
        if self.time_form == "calendar":
            return [str(part) for part in moment.timetuple()[:5]]
        forms = {
            "joined": [f"{self.date} {self.clock}"],
            "stamp": [self.stamp],
            "apart": [self.date, self.clock],
        }[self.time_form]
        wall = moment.replace(tzinfo=UTC).timestamp()
        days, share = (f"{n / 86400:.8f}" for n in (wall + 25569 * 86400, wall % 86400))
        parts = {"days": days.replace(".", self.mark), "share": share.replace(".", self.mark)}
        month = self.months[moment.month - 1]
        return [moment.strftime(form).format(month=month, unix=unix, **parts) for form in forms]

    def file(self, head, body):
        if self.container == "parquet":
            cells = {name: [row[i] for row in body] for i, name in enumerate(head[0])}
            pl.DataFrame(cells).write_parquet(file := io.BytesIO())
            return file.getvalue()
        if self.container == "arff":
            lines = [
                "% simulated",
                "@relation mill",
                *(f"@attribute '{n}' string" for n in head[0]),
            ]
            lines += ["@inputs a, b"] * self.maybe("KEEL") + ["@data"]
            lines += [
                ",".join(f"'{c}'" if " " in c or "," in c else c for c in row) for row in body
            ]
            return "\n".join(lines).encode()
        width = len(body[0])
        if self.container == "text" and self.maybe("a ragged row"):
            row = body[len(body) // 3]  # once more, cut short or run into the next
            ragged = self.pick([row[:-1], [*row, *row[-2:]]])
            body.insert(len(body) // 3, ragged)
        if head and not self.full and self.maybe("totals", 0.15):
            body.append(["Total", *[""] * (width - 2), self.number(98765.43)])
        if head and self.maybe("repeated header", 0.15):
            body[len(body) // 2 : len(body) // 2] = head
        if self.maybe("empty rows", 0.2):
            at = self.random.choice([0, 0, len(body) // 2, len(body)])
            body[at:at] = [[""] * width] * self.random.choice([1, 5, 350])
        if self.maybe("footer"):
            body += [[], ["End of report"]]
        if head and self.maybe("titles"):
            head = [["Mill report"], ["Exported", "2025-09-30 08:00"], [], *head]
        if self.container == "xlsx":
            book = openpyxl.Workbook()
            for row in head + body:
                book.active.append([None if cell == "" else cell for cell in row])
            book.save(file := io.BytesIO())
            return file.getvalue()
        quoted = self.maybe("quoted")
        lines = (
            self.separator.join(f'"{c}"' if quoted or self.separator in c else c for c in row)
            for row in head + body
        )
        text = self.pick(["\n", "\r\n"]).join([*lines, ""])
        self.encoding = self.pick(ENCODINGS).replace("code page", self.page)
        try:
            return text.encode(self.encoding)
        except UnicodeEncodeError:
            return text.encode()


def written(seed):
    w = _Writer(seed)
    count = w.pick([14, 14, 40, 40, 330, 1100] if w.container == "text" else [14, 40])
    step = timedelta(minutes=w.pick([130, 240, 1445] if count < 100 else [10, 60]))
    start = datetime(2025, w.random.randint(1, 12), w.random.choice([1, 11, 27]), 21, 30)
    if w.maybe("the clocks change", 0.2):
        name, night = w.pick(CHANGES)
        w.zone, step = ZoneInfo(name), timedelta(minutes=20)
        w.date = w.date.replace(
            "%y/%m", "%Y/%m"
        )  # within one day, nothing shows a short year first
        start = night - step * (count // 2) + timedelta(minutes=10)
    moments = [start + step * row for row in range(count)]
    truth = [[round(w.random.gauss(m, abs(m) / 20), 2) for _ in moments] for m in (70, 1100, -12)]
    cells = [list(column) for column in truth]
    if w.maybe("words", 0.5):
        for row in w.random.sample(range(count), 3):
            column = w.random.randrange(3)
            truth[column][row], cells[column][row] = None, w.random.choice(WORDS) or "?" * w.full
    cells = [[w.number(cell) for cell in column] for column in cells]
    order = list(range(count))[:: -1 if w.maybe("newest first") else 1]
    if w.maybe("a row twice", 0.15):
        order.insert(5, order[5])
    shape = w.pick(SHAPES)
    if shape in ("records", "segments", "paired") and w.time_form == "calendar":
        w.time_form = "stamp"
    if shape in ("records", "segments") and w.time_form == "stamp" and "{" in w.stamp:
        w.time_form = "joined"
    head, body = (_long if shape in SHAPES[5:8] else _wide)(w, shape, moments, cells, order)
    times = [moment.replace(tzinfo=UTC).timestamp() for moment in moments]
    columns = dict(zip(w.tags, truth, strict=True))
    day_first = w.time_form == "stamp" or not w.date.startswith("%m")
    shown = {time: datetime.fromtimestamp(time, w.zone) for time in times}
    twice = {t for t, s in shown.items() if s.replace(fold=1 - s.fold).timestamp() != t}
    data = w.file(head, body)
    return Written(
        data, times, columns, w.choices, bool(head), day_first, w.zone, w.encoding, twice
    )


def _long(w, shape, moments, cells, order):
    readings = [(row, tag) for row in order for tag in range(3)]
    if shape == "long by tag":
        readings.sort(key=lambda reading: reading[1])
    label, value = w.pick([("TagName", "Value"), ("what", "x"), ("entity_id", "state")])
    labels = [f"line=1,signal={tag}" for tag in w.tags] if shape == "series" else w.tags
    body = [[labels[tag], *w.time(moments[row]), cells[tag][row]] for row, tag in readings]
    head = [label, *w.time_names(), value]
    if w.maybe("quality"):
        head, body = [*head, "Quality"], [[*row, "Good"] for row in body]
    return [head], body


def _wide(w, shape, moments, cells, order):
    a, b, c = w.tags
    rows = [(moments[row], *(column[row] for column in cells)) for row in order]
    if shape == "paired":
        head = [name for tag in w.tags for name in (*w.time_names(tag), f"{tag} ValueY")]
        return [head], [[x for value in values for x in (*w.time(t), value)] for t, *values in rows]
    if shape == "records":
        head = [*w.time_names("Start"), a, b, *w.time_names("End"), c]
        end = timedelta(minutes=7)
        return [head], [[*w.time(t), x, y, *w.time(t + end), z] for t, x, y, z in rows]
    if shape == "segments":
        head = [*w.time_names("Shift start"), a, *w.time_names(), b, c]
        return [head], [
            [*w.time(moments[row // 6 * 6]), x, *w.time(t), y, z]
            for row, (t, x, y, z) in zip(order, rows, strict=True)
        ]
    body, times = [[*w.time(t), *values] for t, *values in rows], w.time_names()
    blank = [""] * len(times)
    form = w.pick(["plain", "units", "groups", "unnamed time", "index", "none"])
    worded = w.time_form == "joined" or (w.time_form == "stamp" and "%H%M%S" not in w.stamp[6:])
    worded = worded and (w.time_form == "joined" or "{" not in w.stamp)
    if (
        w.container == "parquet"
        or (w.full and form != "none")
        or w.container == "arff"
        or (form in ("unnamed time", "none") and not worded)
    ):
        form = "plain"
    if form == "units" and "%" in w.numbers:
        form = "plain"
    if form == "index":
        return [["", *times, a, b, c]], [[str(n), *row] for n, row in enumerate(body)]
    return {
        "plain": [[*times, a, b, c]],
        "units": [[*times, a, b, c], [*blank, *UNITS]],
        "groups": [[*times, "Mill", "", c], [*blank, a, b, ""]],
        "unnamed time": [[*blank, a, b, c]],
        "none": [],
    }[form], body
