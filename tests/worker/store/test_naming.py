"""Names, labels and provenance, on SQLite and PostgreSQL."""

import pytest

from netsid import InputError, simulate
from netsid.statespace import model_file
from netsid_worker.naming import Naming
from netsid_worker.requests import IdentifyRequest, ReidentifyBody
from netsid_worker.runner import Runner
from netsid_worker.store.lifecycle import release

SIMULATION = {"layout": {"kind": "chain", "shape": [2]}, "samples": 300}
QUICK = {"method": "subspace", "order": 2}


def test_lists_filter_by_exact_text(store):
    content = model_file.to_bytes(simulate(SIMULATION).model)
    labels = [
        {"site": "north", "rig": "7"},
        {"site": "North"},
        {"site": "north pole", "note": '","rig":"7'},
        {"website": "north", "温度": "100% _\\ a=b 🔥", "empty": ""},
        {},
    ]
    ids = [store.models.add(content).id for _ in labels]
    for id, own in zip(ids, labels, strict=True):
        assert store.models.update(id, Naming(name=own.get("site"), labels=own)).labels == own

    def found(*wanted, name=None):
        return sorted(ids.index(entry.id) for entry in store.models.page(labeled=wanted, name=name).items)

    assert found("site=north") == found("rig=7") == found("site", "rig") == found(name="north") == [0]
    assert found("site") == [0, 1, 2] and found() == [0, 1, 2, 3, 4]
    assert found("温度=100% _\\ a=b 🔥") == found("empty=") == [3]
    assert found("site=%") == found("site=") == found("site=North", "rig") == found(name="'\0") == []
    with pytest.raises(InputError, match="KEY=VALUE"):
        found('"=')
    renamed = store.models.update(ids[0], Naming(name=None))
    assert (renamed.name, renamed.labels) == (None, labels[0])


def test_a_model_remembers_what_made_it_and_can_be_made_again(store):
    def run(request):
        job = store.jobs.submit(request)
        Runner(store, "worker").work()
        assert store.jobs.page(labeled=["site"], name="rig").items[0].id == job.id
        return store.models.get(store.jobs.get(job.id).model)

    (first, plant, _), (later, *_) = (simulate(SIMULATION, number) for number in (0, 1))
    old, new = store.datasets.add(first, "May").id, store.datasets.add(later).id
    model = run(IdentifyRequest(dataset=old, plant=plant, options=QUICK, name="rig", labels={"site": "a"}))
    store.jobs.delete(model.job_id)
    store.datasets.delete(old)
    made = store.models.provenance(model.id)
    assert (made.release, made.options, plant.parse(made.plant)) == (release(), QUICK, plant)
    assert [(own.id, own.name, own.samples) for own in made.datasets] == [(old, "May", 300)]

    again = run(store.jobs.repetition(model.id, ReidentifyBody(dataset=new, labels={"site": "b"})))
    repeated = store.models.provenance(again.id)
    assert (again.name, again.labels) == ("rig", {"site": "b"})
    assert (repeated.parent, repeated.datasets[0].id) == (model.id, new)
    assert (repeated.plant, repeated.options) == (made.plant, QUICK)
    other = store.jobs.repetition(model.id, ReidentifyBody(dataset=new, options={"order": 1}))
    assert (other.options.method, other.options.order) == ("auto", 1)
