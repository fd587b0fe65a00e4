"""The factory default is applied to a device that has never been configured, and to no other."""

import shutil

import pytest

from rig.configuration import GET_CONFIG, RESUME, deletion, subscription, subscriptions
from rig.xmlns import texts


@pytest.fixture
def default(new_agent, receiver):
    """The file, which holds subscription 1."""
    path = new_agent.directory / "factory.xml"
    path.write_text(subscriptions(subscription(receiver, RESUME)))
    new_agent.set('factory-default = "factory.xml"')
    return path


def ids_after_restart(agent):
    agent.kill()
    agent.start()
    return texts(agent.call(GET_CONFIG), ".//sn:id")


def test_a_new_device_calls_home_and_later_changes_to_the_file_are_ignored(
    default, agent, receiver
):
    agent.publish([0])
    assert receiver.accept().take_replay()[1] == [0]
    default.write_text(subscriptions(subscription(receiver, id=2)))
    assert ids_after_restart(agent) == ["1"]


def test_a_deleted_default_comes_back_only_with_an_empty_state_directory(default, agent):
    agent.configure(deletion())
    assert ids_after_restart(agent) == []
    for lost, ids in [("state/sled", []), ("state", ["1"])]:
        with agent.frozen():
            shutil.rmtree(agent.directory / lost)
            agent.process.kill()
        assert ids_after_restart(agent) == ids


@pytest.mark.parametrize("fault", ["missing", "malformed", "invalid"])
def test_a_bad_default_is_reported_and_tried_again_at_the_next_start(default, new_agent, fault):
    good = default.read_text()
    default.unlink()
    if fault != "missing":
        default.write_text(good.replace("<id>1", "<id>one" if fault == "invalid" else "<id>1<"))
    new_agent.start()
    assert "starting with no configuration" in new_agent.log()
    # Records and saved heads are not configuration.
    new_agent.publish([0])
    new_agent.stop()
    default.write_text(good)
    new_agent.start()
    assert texts(new_agent.call(GET_CONFIG), ".//sn:id") == ["1"]
