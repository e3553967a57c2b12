import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.cli import main
from tests.runtime.device.site import Site


def version(site):
    site.watch(1)
    return site.device.status("").model_version


def test_a_model_that_has_won_waits_across_restarts_until_a_person_approves(tmp_path, capsys):
    with Site(tmp_path) as mill:
        mill.configure(keys="learning = 'propose'")
        truth, start = mill.plant.truth, mill.now
        mill.plant.truth = lambda name="y": truth(name) + abs(mill.plant.inputs[0] - 5) * 3
        with pytest.raises(InputError, match="no model that waits"):
            mill.wait(mill.start().device.approve("", who="engineer"))
        while not mill.device.status("").proposal:
            mill.teach(1)
            assert mill.now < start + 1e5
        learned = mill.wait(mill.device.live_model(""))
        mill.restart().teach(2)
        proposal = mill.device.status("").proposal
        assert (version(mill), proposal.new_rmse < proposal.live_rmse) == (1, True)
        assert mill.wait(mill.device.live_model("")) != learned  # it goes on adapting

        mill.stop()
        config = str(tmp_path / "sensor.toml")
        assert main(["status", config]) == 0
        assert f"{proposal}; `approve` makes it live" in capsys.readouterr().out
        assert main(["approve", config]) == 0
        assert (version(mill.start()), mill.device.status("").proposal) == (2, None)
        history = mill.wait(mill.device.history(""))
        (event,) = (each for each in history["events"] if "approved" in each["text"])
        assert event["who"] == history["versions"][1]["who"] != "device"

        mill.plant.truth = truth  # not even a way back is taken unasked
        mill.teach(40)
        assert version(mill) == 2
