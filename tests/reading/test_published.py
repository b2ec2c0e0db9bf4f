"""Files that others published, against values parsed here by other means."""

import csv
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
import scipy.io

from netsid.data.combining import combine
from netsid.reading import read
from tests.needs import shared_data
from tests.reading.helpers import codes, equal


def load(name):
    path = shared_data() / name
    dataset = read(path)
    assert not codes(dataset, "warning")
    return dataset, path


def rows(path, **keywords):
    return list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines(), **keywords))


def utc(*fields):
    return datetime(*fields, tzinfo=UTC).timestamp()


def test_tclab():
    dataset, path = load("measured/tclab.txt")
    equal(dataset.values, np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:])
    assert (dataset.samples, dataset.names[0]) == (599, "Heater 1 (%)")
    assert dataset.sample_time == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("name", ["TwinHouse", "TwinWeather"])
def test_twin_house(name):
    dataset, path = load(f"measured/{name}.csv")
    equal(dataset.values, np.loadtxt(path, delimiter=";")[:, 2:])
    assert (dataset.names[0], dataset.sample_time, dataset.start) == ("c3", 600, utc(2013, 8, 21))


def test_platoon():
    dataset, path = load("measured/platoon.csv")
    equal(dataset.values, np.genfromtxt(path, delimiter=",", skip_header=6)[:, 1:])
    assert (dataset.names[0], dataset.sample_time) == ("Speed1", 0.1)


def test_winding():
    dataset, path = load("measured/winding.dat")
    equal(dataset.values, np.loadtxt(path))


def test_campbell():
    dataset, path = load("exports/campbell_toa5.dat")
    _, names, _, _, *body = rows(path)
    kept = [at for at, name in enumerate(names) if at and "_TM" not in name]
    assert dataset.names == tuple(names[at] for at in kept)
    equal(dataset.values, [[float(row[at]) for at in kept] for row in body])
    assert (dataset.units[1], dataset.sample_time, dataset.start) == ("Volts", 86400, utc(2014, 4, 11))


def test_hobo():
    dataset, path = load("exports/hobo.csv")
    _, names, *body = rows(path)
    assert dataset.names[1:] == tuple(names[2:6])
    equal(dataset.values[:, 1:], np.array([row[2:6] for row in body], dtype=float))
    assert (dataset.sample_time, dataset.start) == (3600, utc(2017, 1, 13, 9))


def test_influxdb():
    dataset, path = load("exports/influxdb.csv")
    assert dataset.names == ("balcony", "bedroom", "living_room")
    for name in dataset.names:
        equal(dataset[name], [float(row[6]) for row in rows(path) if name in row])
    assert dataset.sample_time == pytest.approx(10320)


def test_wincc():
    dataset, path = load("exports/wincc.csv")
    assert sorted(dataset.names) == [f"Tag{n}" for n in range(1, 8)]
    for name in dataset.names:
        logged = [float(row[2]) for row in rows(path) if row[0] == name]
        equal(dataset[name], [np.nan] * (66 - len(logged)) + logged)
    assert (dataset.sample_time, dataset.start) == (5, utc(2023, 2, 10, 17, 45, 20))


@pytest.mark.parametrize(
    ("name", "first", "step"),
    [("labview", "F", 0.000977), ("labview_decimal_comma", "Excitation (Trigger)", 3.90625e-5)],
)
def test_labview(name, first, step):
    dataset, path = load(f"exports/{name}.lvm")
    body = [row[1:] for row in rows(path, delimiter="\t") if len(row) > 2 and not row[0]]
    equal(dataset.values, [[float(cell.replace(",", ".")) for cell in row] for row in body])
    assert (dataset.names[0], dataset.sample_time) == (first, step)


def test_matlab():
    dataset, path = load("exports/matlab_v5.mat")
    equal(dataset.values, scipy.io.loadmat(path)["glassfurnace"])
    dataset, path = load("exports/matlab_v73.mat")
    with h5py.File(path) as file:
        assert dataset.names == tuple(file)
        equal(dataset.values, np.vstack(list(file.values())).T)


def test_house_and_weather_are_joined_on_time():
    house, path = load("measured/TwinHouse.csv")
    weather = read(path.with_name("TwinWeather.csv"), {"prefix": "weather."})
    joined = combine([house, weather])
    equal(joined.read([0, joined.names.index("weather.c3")]), np.c_[house["c3"], weather["weather.c3"]])
