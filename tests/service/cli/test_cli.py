import json
import os
import re
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from netsid.model import Model
from netsid_service.cli import main
from tests.report.models import MARKUP
from tests.stack import Program, alive, until

DEMO = [sys.executable, "-m", "netsid_service.cli.demo"]


def netsid(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def made(logs, tmp_path_factory):
    """The run of `netsid identify`, with the `model` and `report` that it saved."""
    folder = tmp_path_factory.mktemp("made")
    model, report = folder / "model.npz", folder / "report.html"
    ran = netsid(
        "identify",
        logs.log,
        "--plant",
        logs.plant_file,
        "--options",
        '{"order": 2}',
        "-o",
        model,
        "--report",
        report,
    )
    assert ran.exit_code == 0, ran.output
    ran.model, ran.report = model, report
    return ran


def test_identify_prints_a_summary_with_names_as_plain_text(made, logs):
    assert made.stdout.startswith("The model fits well.")
    assert "2 in 3 subsystems" in made.stdout
    assert "[/red]<b>room/2\\x1b[31m" in made.stdout and "\x1b" not in made.stdout
    assert Model.load(made.model).network.names == tuple(logs.rooms)
    assert "The model fits well" in made.report.read_text()


def test_identify_prints_the_gains(made):
    lines = made.stdout.splitlines()
    header = next(at for at, line in enumerate(lines) if "95 % interval" in line)
    for line, row in zip(lines[header + 1 : header + 10], Model.load(made.model).gains(), strict=True):
        gain, low, high = map(float, re.search(r"(\S+) +(\S+) to (\S+)", line).groups())
        assert (gain, low, high) == pytest.approx((row.gain, row.low, row.high), rel=0.01)
        assert line.startswith(row.output) and line.endswith(row.grade)


def test_identify_says_how_to_get_missing_intervals(logs):
    options = '{"method": "subspace", "order": 1}'
    shown = netsid("identify", logs.log, "--plant", logs.plant_file, "--options", options).stdout
    assert "Time constant" in shown and "95 % interval" not in shown
    assert "no intervals, as the method 'subspace' gives none. To get them, identify" in shown


def test_identify_takes_several_files_and_inline_json(logs):
    options = '{"method": "subspace", "order": 1, "validation": 0.5}'
    ran = netsid(
        "identify", logs.log, logs.healthy, "--plant", json.dumps(logs.plant), "--options", options, "--json"
    )
    result = json.loads(ran.stdout)
    assert result["orders"] == {"1": 3} and 600 < result["vaf"]["held_out_samples"] <= 1200
    assert ran.stderr == ""


@pytest.mark.parametrize("reading", ["--read outputs.csv:prefix=y.", "--read prefix=u. --read prefix=y."])
def test_files_with_the_same_names_are_joined_by_their_own_prefixes(logs, reading, tmp_path):
    plant = tmp_path / "plant.csv"
    plant.write_bytes(logs.table("u." if "u." in reading else ""))
    options = '{"method": "subspace", "order": 2}'
    ran = netsid("identify", *logs.halves, "--plant", plant, "--options", options, "--json", *reading.split())
    assert json.loads(ran.stdout)["vaf"]["simulation"]["min"] > 95


def test_inspect_shows_how_a_file_is_read(logs):
    shown = netsid("inspect", logs.log).stdout
    assert "1,200 samples of 6 channels" in shown and f"{MARKUP} temp3" in shown and "10 s" in shown
    assert (
        json.loads(netsid("inspect", logs.log, "--read", "sample_time=20", "--json").stdout)["sample_time"]
        == 20
    )


def test_check_tells_healthy_from_alarm_by_its_status(made, logs):
    healthy = netsid("check", logs.healthy, "--model", made.model)
    assert healthy.exit_code == 0 and healthy.stdout.startswith("No alarm")
    assert netsid("check", logs.healthy, "--model", made.model, "--quiet").output == ""
    faulty = netsid("check", logs.faulty, "--model", made.model, "--quiet")
    assert faulty.exit_code == 1 and "room/2\\x1b[31m (sensor-bias)" in faulty.stdout
    as_json = netsid("check", logs.faulty, "--model", made.model, "--json", "--false-alarm-rate", "0.001")
    assert as_json.exit_code == 1 and json.loads(as_json.stdout)["false_alarm_rate"] == 0.001


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("identify absent.csv --plant PLANT", "'absent.csv' does not exist"),
        ("identify LOG --plant absent.json", "absent.json: No such file"),
        ("identify LOG --plant LOG", "log.csv: The file holds no plant"),
        ("identify LOG --plant []", "should be an object"),
        ("identify LOG --plant PLANT --options []", "must hold a JSON object"),
        ('identify LOG --plant PLANT --options {"order":1,"order":2}', "'order' twice"),
        ("inspect LOG --read other.csv:prefix=a", "'other.csv' is none of the files"),
        ('identify LOG --plant PLANT --options {"ordre":2}', "Did you mean 'order'"),
        ("identify LOG --plant PLANT -o absent/model.npz", "'absent' does not exist"),
        ("identify LOG --plant PLANT --report LOG", "would be overwritten"),
        ("identify LOG --plant PLANT --url nowhere", "http://HOST:PORT"),
        ("inspect LOG --read dmy", "NAME=VALUE"),
        ("inspect LOG --read date_ordre=dmy", "Did you mean 'date_order'"),
        ("inspect LOG --read time_column=clock", "log.csv: "),
        ("check LOG --model LOG", "not a netsid model file"),
        ("check LOG --model MODEL --false-alarm-rate 2", "false_alarm_rate"),
        ("check LOG", "Missing option '--model'"),
        ("serve --workers 5000", "workers"),
    ],
)
def test_an_error_is_one_line_and_status_two(made, logs, command, words):
    files = {"LOG": logs.log, "PLANT": logs.plant_file, "MODEL": made.model}
    ran = netsid(*(files.get(word, word) for word in command.split()))
    assert (ran.exit_code, ran.stdout) == (2, "")
    assert ran.stderr.startswith("Error: ") and ran.stderr.count("\n") == 1 and words in ran.stderr


@pytest.mark.parametrize(("fault", "status"), [(MemoryError(), 2), (KeyboardInterrupt(), 130)])
def test_a_crash_is_never_taken_for_an_alarm(made, logs, monkeypatch, fault, status):
    def crash(*_):
        raise fault

    monkeypatch.setattr(Model, "check", crash)
    ran = netsid("check", logs.healthy, "--model", made.model)
    assert ran.exit_code == status and ran.stderr.count("\n") == 1


def test_an_alarm_is_told_in_a_narrow_encoding_too(made, logs):
    arguments = ["check", str(logs.faulty), "--model", str(made.model)]
    ran = CliRunner(charset="latin-1").invoke(main, arguments)
    assert ran.exit_code == 1 and "\\u6e29" in ran.stdout


def test_keys_are_created_listed_and_revoked(tmp_path):
    def listed():
        return json.loads(netsid("keys", "list", "--json", "--data-dir", tmp_path).stdout)

    assert netsid("migrate", "--data-dir", tmp_path).exit_code == 0
    (secret,) = netsid("keys", "create", MARKUP, "--read-only", "--data-dir", tmp_path).stdout.split()
    (key,) = listed()
    assert (key["name"], key["read_only"], key["revoked_at"]) == (MARKUP, True, None)
    assert netsid("keys", "revoke", key["id"], "--data-dir", tmp_path).exit_code == 0
    assert listed()[0]["revoked_at"]
    table = netsid("keys", "list", "--data-dir", tmp_path).stdout
    assert MARKUP in table and secret not in table


def test_a_check_in_process_loads_no_server_code_and_survives_a_closed_pipe(made, logs):
    code = (
        "import atexit, sys; from netsid_service.cli import main; early = 'numpy' in sys.modules;"
        "atexit.register(lambda: print(early, *sys.modules, file=sys.stderr)); main()"
    )
    command = [sys.executable, "-c", code, "check", logs.healthy, "--model", made.model]
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as closed:
        ran = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE, text=True)
    early, *loaded = ran.stderr.split()
    assert (ran.returncode, early, ran.stderr.count("\n")) == (141, "False", 1)
    assert "netsid_client" in loaded
    assert not {"netsid_worker", "fastapi", "celery", "sqlalchemy", "matplotlib"} & set(loaded)


def test_the_demo_identifies_both_plants(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path), "NETSID_PORT": "not even a number"}
    ran = subprocess.run([*DEMO, "--subsystems", "6"], capture_output=True, text=True, env=environment)
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.count("The model fits well.") == 2 and "100%" in ran.stderr
    assert "chain of 6 subsystems" in ran.stdout and "E from room1" in ran.stdout
    assert not list(tmp_path.iterdir())


def test_ctrl_c_stops_the_demo_and_leaves_nothing(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    # A shell makes its background jobs ignore SIGINT, and the demo would inherit that from such a test run.
    in_front = {"process_group": 0, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with Program(DEMO, tmp_path / "log", {"TMPDIR": str(scratch)}, **in_front) as demo:
        until(lambda: demo.running() and "heat equation" in demo.log(), "the first job")
        family = demo.family()
        os.killpg(demo.popen.pid, signal.SIGINT)  # as a terminal does
        assert demo.popen.wait(60) == 130
        until(lambda: not any(map(alive, family)), "all processes to end", seconds=20)
    assert len(family) > 4 and "Traceback" not in demo.log()
    assert not list(scratch.iterdir())


def test_identify_takes_the_plant_of_an_earlier_model(made, logs):
    ran = netsid(
        "identify", logs.healthy, "--like", made.model, "--options", '{"method": "subspace"}', "--json"
    )
    assert json.loads(ran.stdout)["vaf"]["simulation"]["worst"] in logs.rooms
    for flags, words in (([], "either --plant"), (["--like", made.model, "--name", "a"], "Add --url")):
        ran = netsid("identify", logs.healthy, *flags)
        assert ran.exit_code == 2 and words in ran.stderr
