from lgcn_runtime.base.records import LabResult
from lgcn_runtime.device.export import iso_time
from lgcn_runtime.labs.folder import FolderWatch
from lgcn_runtime.service.runtime import opened
from tests.runtime.field.rig import asynchronous
from tests.runtime.rig import START, configured, fill, results_for

FOLDER = '[sensors.Mill1.lab_folder]\npath = "lab"\ntimezone = "UTC"'


def sheet(results):
    lines = [f"{iso_time(r.time)[:-1]};{r.value:.2f}".replace(".", ",") for r in results]
    return "\r\n".join(["Sample time;ps", *lines]).encode("utf-16")


async def texts(device):
    return [event["text"] for event in (await device.history(""))["events"]]


@asynchronous
async def test_a_sheet_is_learned_once_and_every_file_is_kept(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        results = results_for(fill(device, 5))
        await watch.poll()
        for count in (3, 5):
            (tmp_path / "lab/today.csv").write_bytes(sheet(results[:count]))
            await watch.poll()
            assert (tmp_path / "lab/today.csv").exists(), "it might still be growing"
            await watch.poll()
        (tmp_path / "lab/notes.txt").write_text("time,PS\n03/04/2025 08:00,57\n")
        await watch.poll()
        await watch.poll()
        first, second, third = (await texts(device))[-3:]
    assert first == "lab sheet today.csv: 3 used"
    assert second == "lab sheet today.csv: 3 repeated, 2 used"
    assert "refused" in third
    assert "day_first" in third
    files = {str(path.relative_to(tmp_path / "lab")) for path in tmp_path.glob("lab/**/*.*")}
    assert files == {"done/today.csv", "done/today-2.csv", "refused/notes.txt"}


@asynchronous
async def test_a_workbook_is_refused_aloud_and_an_old_sheet_does_not_flood_the_history(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/book.xlsx").write_bytes(b"PK\x03\x04")
    old = [LabResult("PS", START + 3600 * hour, 50.0) for hour in range(100)]
    (tmp_path / "lab/old.csv").write_bytes(sheet(old))
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        await watch.poll()
        await watch.poll()
        said = await texts(device)
    assert "lab sheet old.csv: 100 set aside" in said
    assert any(text.startswith("lab sheet book.xlsx: refused") for text in said)
    assert len(said) < 15


@asynchronous
async def test_neither_a_latin_1_name_nor_an_endless_line_ends_the_watch(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/long.csv").write_bytes(b"a,b" + b"c" * 200_000)
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        (tmp_path / "lab/Pr\udcfcfung.csv").write_bytes(sheet(results_for(fill(device, 2))))
        await watch.poll()
        await watch.poll()
        assert "lab sheet Pr\\udcfcfung.csv: 2 used" in await texts(device)
    assert (tmp_path / "lab/refused/long.csv").exists()


@asynchronous
async def test_a_sheet_stays_until_its_results_are_on_the_disk(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    path = tmp_path / "lab/today.csv"
    path.parent.mkdir()
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        path.write_bytes(sheet(results_for(fill(device, 5))))
        for read_only in (True, False):
            device._store.database.connection.execute(f"PRAGMA query_only = {read_only}")
            await watch.poll()
            await watch.poll()
            assert path.exists() == read_only
