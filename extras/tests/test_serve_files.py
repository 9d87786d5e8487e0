"""What --predict and --score write, and what they leave alone."""

import errno
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from openpyxl import load_workbook
from pyarrow import parquet

from extras import bench
from extras.plots import command as plots
from extras.portable.rebuild import rebuild
from extras.rivals.contest import compete
from extras.serve import command, score
from extras.serve.output import Forecast, write_csv
from extras.tests.support import ROOT, help_flags, refusal, stage1, stage2
from extras.tests.test_serve import counts, no_picture  # noqa: F401

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")
undrawn = pytest.mark.usefixtures("no_picture")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts(days=8).rename(columns={"Lane": "007"}).to_csv("recent.csv")
    return tmp_path


def forecast(*flags):
    stage2("--predict", "simulated", "--data", "recent.csv", *flags)


@undrawn
@pytest.mark.parametrize("name", ["mine.csv", "mine.xlsx", "mine.parquet"])
def test_only_a_forecast_of_ours_is_replaced_unasked(folder, name, capsys):
    save = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[name.split(".")[1]]
    getattr(counts(days=1), save)(name)
    mine = (folder / name).read_bytes()
    assert "--overwrite" in refusal(capsys, forecast, "--to", name)
    assert (folder / name).read_bytes() == mine
    forecast("--to", name, "--overwrite", "--horizon", 30, "--level", 80)
    first = (folder / name).read_bytes()
    forecast("--to", name)
    assert mine != first != (folder / name).read_bytes()


@undrawn
def test_an_input_is_never_replaced(folder, capsys):
    np.save("road.npy", np.eye(4))
    os.rename("road.npy", "road.csv")
    os.link("recent.csv", "twin.csv")
    for name in ("road.csv", "twin.csv"):
        flags = "--graph", "road.csv", "--to", name, "--overwrite"
        assert "would replace" in refusal(capsys, forecast, *flags)
    assert "road.csv is a file" in refusal(capsys, forecast, "--to", "road.csv/new/a.csv")
    (folder / "d/more").mkdir(parents=True)
    flags = "--data", "d", "--to", "d/more/b.csv", "--overwrite"
    assert "among the readings" in refusal(capsys, forecast, *flags)


def test_only_our_own_picture_is_replaced(folder, capsys):
    Figure().savefig("map.png")
    mine = (folder / "map.png").read_bytes()
    assert "map.png" in refusal(capsys, forecast, "--to", "map.csv")
    assert (folder / "map.png").read_bytes() == mine and not (folder / "map.csv").exists()
    forecast("--to", "map.csv", "--overwrite")
    (folder / "map.csv").write_text("")  # an empty file may be named
    forecast("--to", "map.csv")
    Figure(figsize=(11, 3)).savefig("map.png", dpi=110)  # as an earlier release drew it
    forecast("--to", "map.csv")
    assert b"stdmae forecast" in (folder / "map.png").read_bytes()


@posix
def test_a_link_a_mode_and_a_pipe_stay_what_they_are(folder, no_picture):  # noqa: F811
    (folder / "real.csv").touch(0o600)
    (folder / "link.csv").symlink_to("real.csv")
    forecast("--to", "link.csv")
    assert (folder / "link.csv").is_symlink() and os.stat("real.csv").st_mode & 0o777 == 0o600

    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append((folder / "pipe").read_bytes()))
    reader.daemon = True
    reader.start()
    forecast("--to", "pipe")
    reader.join(30)
    assert (folder / "pipe").is_fifo() and received == [(folder / "real.csv").read_bytes()]


@posix
def test_standard_output_gets_the_table_alone(capfd):
    forecast("--to", "/dev/stdout")
    output = capfd.readouterr()
    assert output.out.startswith("time,Ring") and len(output.out.splitlines()) == 13
    assert "period:" in output.err


@undrawn
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_each_format_holds_the_same_forecast(zone, capsys):
    for name in ("new/deep/", "a.tsv", "a.xlsx", "a.parquet"):
        forecast("--to", name, *(["--time-zone", zone] if zone else []))
    expected = pd.read_csv("new/deep/forecast.csv", index_col=0)
    pd.testing.assert_frame_equal(pd.read_csv("a.tsv", sep="\t", index_col=0), expected)
    for table in (pd.read_excel("a.xlsx"), pd.read_parquet("a.parquet")):
        assert list(table) == ["time", "Ring", "Bridge", "007", "=$x$"]
        assert [time.isoformat() for time in pd.to_datetime(table.time)] == list(expected.index)
        np.testing.assert_array_equal(table.iloc[:, 1:], expected)
    assert {cell.data_type for cell in load_workbook("a.xlsx").active[1]} == {"s"}
    assert ".xlsx or .parquet" in refusal(capsys, forecast, "--to", "a.json")


@undrawn
def test_a_failure_says_that_the_earlier_forecast_is_stale(capsys, monkeypatch):
    assert "stale" not in refusal(capsys, forecast, "--data", "gone.csv")
    forecast()
    assert "forecast.csv is stale" in refusal(capsys, forecast, "--data", "gone.csv")
    assert "limit of 20,160 steps" in refusal(capsys, forecast, "--horizon", 100_000)

    def interrupted(request):
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "answer", interrupted)
    with pytest.raises(SystemExit, match="130"):
        forecast()
    message = capsys.readouterr().err
    assert "stale" in message and "--resume" not in message


@pytest.mark.parametrize("lost", ["a weight", "task", "config"])
def test_an_incomplete_checkpoint_is_refused(lost, capsys):
    saved = torch.load(ROOT / "extras/tests/format1/paper/stid/best.pt", weights_only=True)
    saved.pop(lost) if lost in saved else saved["weights"].popitem()
    torch.save(saved, "best.pt")
    assert "best.pt" in refusal(capsys, forecast, "--predict", "best.pt")


def test_a_full_disk_leaves_the_earlier_scores(folder, capsys, monkeypatch):
    flags = "--score", "simulated", "--data", "recent.csv", "--out", "run", "--overwrite"
    stage2(*flags)
    before = {path: path.read_bytes() for path in folder.glob("run/simulated/[!.]*")}

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(score, "write_metrics", full)
    assert "disk is full" in refusal(capsys, stage2, *flags, "--horizon", 3)
    assert before and all(path.read_bytes() == content for path, content in before.items())
    assert not list(folder.glob("run/simulated/.*.new"))


def test_a_score_replaces_no_stray_file(folder, capsys):
    (folder / "run/a").mkdir(parents=True)
    np.savez("run/a/test.npz", data=counts(days=8).to_numpy())
    flags = "--score", "simulated", "--out", "run", "--name", "a"
    assert "--overwrite" in refusal(capsys, stage2, *flags, "--data", "recent.csv")
    own = "--data", "run/a/test.npz", "--overwrite"
    assert "would replace" in refusal(capsys, stage2, *flags, *own)


@undrawn
def test_the_analysts_flags_on_the_command_line(folder, capsys):
    new = {"--holidays", "--covariates", "--mean", "--at", "--totals", "--ceiling", "--as-is"}
    assert new <= set(help_flags(stage2)) & set(help_flags(stage2, "--predict", "simulated"))
    (folder / "off.txt").write_text("2024-03-05\n")
    flags = "--holidays", "off.txt", "--horizon", "1d", "--level", 50, 90
    forecast(*flags, "--at", "2024-03-10", "--mean")
    table = pd.read_csv("forecast.csv", index_col=0)
    endings = "", "_lower_50", "_upper_50", "_lower_90", "_upper_90", "_actual"
    assert list(table)[:6] == [f"Ring{ending}" for ending in endings] and len(table) == 24
    assert "would replace" in refusal(capsys, forecast, *flags, "--to", "off.txt", "--overwrite")


@pytest.mark.parametrize(
    ("file", "run"),
    [
        ("sensors.csv", lambda: stage1("--inspect", "--data", "recent.csv", "--out", ".")),
        ("data.png", lambda: stage1("--inspect", "--data", "recent.csv", "--out", ".")),
        ("simulated.pt", lambda: rebuild(["--out", "."])),
        ("mine.json", lambda: bench.benchmark(["--json", "mine.json"])),
        ("rivals/results.json", lambda: compete(["--out", ".", "--rivals", "none"])),
    ],
)
def test_no_other_command_replaces_a_strangers_file(folder, file, run, capsys):
    (folder / "rivals").mkdir()
    (folder / file).write_text("mine")
    assert "--overwrite" in refusal(capsys, run)
    assert (folder / file).read_text() == "mine"


def test_plots_replace_their_own_pictures_alone(folder, capsys):
    stage2("--score", "simulated", "--data", "recent.csv", "--out", "run")
    plots.main(["run"])
    first, *_ = sorted(folder.glob("run/*.png"), key=os.path.getmtime)
    plots.main(["run"])
    Figure().savefig(first)
    assert first.name in refusal(capsys, plots.main, ["run"])


def add_a_sheet(name):
    book = load_workbook(name)
    book.create_sheet("mine")
    book.save(name)


def add_a_formula(name):
    book = load_workbook(name)
    book.active["B2"] = "=B3+1"
    book.save(name)


def add_a_column(name):
    table = parquet.read_table(name)
    parquet.write_table(table.append_column("mine", table["Ring"]), name)


def drop_a_row(name):
    Path(name).write_bytes(b"".join(Path(name).read_bytes().splitlines(True)[:-1]))


@undrawn
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("o.xlsx", add_a_sheet),
        ("o.xlsx", add_a_formula),
        ("o.parquet", add_a_column),
        ("o.csv", drop_a_row),
    ],
)
def test_a_forecast_that_was_changed_is_kept(folder, name, change, capsys):
    receipt = folder / f".{name}.stdmae"
    forecast("--to", name)
    receipt.unlink()  # as an earlier release left it
    counts("2024-03-11 23:00", days=9).rename(columns={"Lane": "007"}).to_csv("recent.csv")
    forecast("--to", name)
    change(name)
    changed = (folder / name).read_bytes()
    for _ in "with a receipt", "without":
        message = refusal(capsys, forecast, "--to", name)
        assert "--overwrite" in message and "stale" not in message
        assert (folder / name).read_bytes() == changed
        receipt.unlink(missing_ok=True)


@undrawn
def test_a_table_that_only_looks_like_ours_is_kept(folder, capsys):
    rows = [f"2024-03-11T{hour:02}:00:00,1.5\r\n" for hour in range(12)]
    (folder / "a.csv").write_bytes("".join(["time,north\r\n", *rows]).encode())
    assert "--overwrite" in refusal(capsys, forecast, "--to", "a.csv")
    forecast("--to", "a.csv", "--overwrite", "--horizon", 400)
    forecast("--to", "a.csv", "--horizon", 12)
    assert len(pd.read_csv("a.csv")) == 12
    (folder / "a.csv").write_bytes((folder / "a.csv").read_bytes().replace(b".0", b".5", 1))
    assert "--overwrite" in refusal(capsys, forecast, "--to", "a.csv")


@pytest.mark.parametrize(("zone", "offset"), [("UTC+2", "+02:00"), ("Z", "Z"), ("+0200", "+02")])
def test_pandas_opens_every_parquet_file(zone, offset):
    first = pd.Timestamp(f"2024-03-11T00:00{offset}")
    times = np.array(["2024-03-11"], "datetime64[s]")
    result = Forecast(np.ones((1, 1)), ["time"], 3600, times, zone=zone, stamps=[first.isoformat()])
    write_csv(result, Path("a.parquet"), "recent.csv")
    table = pd.read_parquet("a.parquet")
    assert table["time_"][0].isoformat() == first.isoformat() and table["time"][0] == 1


@pytest.mark.parametrize("name", ["../x", "mixed.pt"])
def test_a_score_stays_inside_its_run(folder, name, capsys):
    flags = "--score", "simulated", "--data", "recent.csv", "--out", "run", "--name", name
    assert f"--name {name}" in refusal(capsys, stage2, *flags)
    assert os.listdir() == ["recent.csv"]
