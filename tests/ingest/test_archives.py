"""Zip archives are imported as folders are, and vehicles can be named after files and folders."""

import gzip
import io
import zipfile

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packsight import InputError
from packsight_ingest.importing import ImportOptions
from packsight_ingest.importing.preview import preview_file
from packsight_ingest.readers import TableOptions, read_columns
from tests.ingest.log_files import START_S, csv_log

LOG = csv_log([START_S, START_S + 1])


def zipped(contents_by_name, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, member in contents_by_name.items():
            archive.writestr(zipfile.ZipInfo(name), member, method)
    return content.getvalue()


def test_an_archives_tables_of_every_kind_are_imported_and_the_rest_is_named(fleet, tmp_path):
    workbook = io.BytesIO()
    pl.read_csv(LOG.encode()).write_excel(workbook)
    members = {
        "logs/bus-1/may/a.csv": LOG,
        "logs/bus-2/a.csv.gz": gzip.compress(LOG.encode()),
        "logs/bus-3/a.xlsx": workbook.getvalue(),
        "logs/bus-3/readme.txt": "Collected at the depot.",
        "logs/bus-3/old.zip": zipped({"a.csv": LOG}),
        "__MACOSX/logs/._a.csv": b"\0\5\x16",
    }
    path = tmp_path / "logs.zip"
    path.write_bytes(zipped(members))
    report = fleet.import_files(path, vehicle_from="folder")
    assert {vehicle: counts.stored for vehicle, counts in report.vehicles.items()} == {
        "bus-1": 2,
        "bus-2": 2,
        "bus-3": 2,
    }
    assert [skipped.name for skipped in report.skipped] == ["old.zip", "readme.txt"]


def test_a_members_name_leads_nowhere_outside_the_archive(fleet, tmp_path):
    path = tmp_path / "inbox" / "logs.zip"
    path.parent.mkdir()
    path.write_bytes(zipped({"../outside.csv": LOG}))
    report = fleet.import_files(path, vehicle="v")
    assert report.files[0].path == path / "outside.csv"
    assert list(tmp_path.rglob("outside.csv")) == []


def test_other_commands_read_an_archives_only_file_or_the_named_one(tmp_path):
    path = tmp_path / "tables.zip"
    path.write_bytes(zipped({"a.csv": "x,y\n1,2\n"}))
    assert read_columns(path, ["x"])["x"].tolist() == [1]
    path.write_bytes(zipped({"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n3,4\n"}))
    with pytest.raises(InputError, match=r"--sheet one of \['a.csv', 'b.csv'\]"):
        read_columns(path, ["x"])
    assert read_columns(path, ["x"], options=TableOptions(sheet="b.csv"))["x"].tolist() == [3]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (zipped({"a.csv": LOG}, zipfile.ZIP_BZIP2), "other than deflate"),
        (zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}), "OpenDocument"),
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "no workbook"),
        (zipped({}), "empty zip archive"),
        (b"%PDF-1.7\n", "PDF"),
        (b'{"settings": {\n"volume": 3}\n}', "no list of records"),
    ],
    ids=["bzip2", "ods", "docx", "empty", "pdf", "json"],
)
def test_an_intact_file_that_is_not_read_is_called_what_it_is(import_log, content, kind):
    with pytest.raises(InputError, match=kind) as error:
        import_log(content)
    assert "damaged" not in str(error.value)


@pytest.mark.slow
@given(st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=4)), min_size=1, max_size=3))
def test_a_mangled_archive_is_read_or_refused_with_a_message(tmp_path_factory, edits):
    content = bytearray(zipped({"a.csv": LOG, "b/c.csv": LOG}))
    for relative_position, written in edits:
        position = int(relative_position * len(content))
        content[position : position + len(written)] = written
    path = tmp_path_factory.mktemp("mangled") / "logs.zip"
    path.write_bytes(content)
    preview = preview_file(path, ImportOptions())
    assert preview.problem or preview.rows in (2, 4)


@pytest.mark.parametrize(
    ("source", "names", "vehicles"),
    [
        (
            "file",
            ["bus-1.csv", "may/bus-2_2024-05-31_1400.csv", "20240531 bus 3.csv"],
            ["bus 3", "bus-1", "bus-2"],
        ),
        (
            "folder",
            ["bus-1/a.csv", "bus-2/2024/05/a.csv", "2024-05/bus-3/a.csv", "a.csv"],
            ["bus-1", "bus-2", "bus-3", "logs"],
        ),
    ],
)
def test_vehicles_are_named_after_their_files_or_folders(fleet, tmp_path, source, names, vehicles):
    for name in names:
        path = tmp_path / "logs" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(LOG)
    fleet.import_files(tmp_path / "logs", vehicle_from=source)
    assert fleet.vehicles() == vehicles
