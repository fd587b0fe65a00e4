"""Managing the agent with ncclient, over TLS and over the local socket."""

import ssl
from contextlib import suppress

import pytest
from lxml import etree
from ncclient import NCClientError, manager
from ncclient.operations import RPCError

from rig.configuration import change, config, deletion, reset, subscription, subscriptions
from rig.waiting import PATIENCE, until
from rig.xmlns import SN, local_name, select, text, texts

IDS = "sn:subscriptions/sn:subscription/sn:id"
either_transport = pytest.mark.parametrize("transport", ["tls", "uds"])


@pytest.fixture
def connect(new_agent, cleanup):
    port = new_agent.listen()
    new_agent.start()

    def close(client):
        with suppress(NCClientError, OSError):
            client.close_session()

    def connect(transport, user="admin"):
        if transport == "uds":
            client = manager.connect_uds(path=str(new_agent.netconf_socket))
        else:
            certificate, key, trusted = new_agent.credentials(user)
            client = manager.connect_tls(
                host="127.0.0.1",
                port=port,
                certfile=certificate,
                keyfile=key,
                ca_certs=trusted,
                protocol=ssl.PROTOCOL_TLS_CLIENT,
            )
        client.timeout = PATIENCE
        cleanup.callback(close, client)
        return client

    return connect


def edit(client, *entries, **options):
    return client.edit_config(config(subscriptions(*entries)), target="running", **options)


def running(client):
    return client.get_config("running").data_ele


def refusal(operation, *arguments, **options):
    with pytest.raises(RPCError) as raised:
        operation(*arguments, **options)
    return raised.value


@either_transport
def test_an_edit_starts_the_call_and_survives_a_crash(connect, new_agent, receiver, transport):
    edit(connect(transport), subscription(receiver, "<purpose>Zürich 東京</purpose>"))
    receiver.accept().expect("subscription-started")
    new_agent.kill()
    new_agent.start()
    assert text(running(connect(transport)), ".//sn:purpose") == "Zürich 東京"


@either_transport
def test_edits_merge_replace_and_delete(connect, receiver, yanglint, transport):
    client = connect(transport)
    edit(client, *(subscription(receiver, id=id) for id in (1, 2, 3)))
    edit(client, change("<dscp>10</dscp>"), deletion(2), error_option="rollback-on-error")
    data = running(client)
    assert (texts(data, IDS), texts(data, ".//sn:dscp")) == (["1", "3"], ["10"])
    yanglint.data("config", data)
    edit(client, subscription(receiver, id=4), default_operation="replace")
    assert texts(running(client), IDS) == ["4"]


@either_transport
def test_subtree_filters_select_by_content_and_by_name(connect, receiver, transport):
    client = connect(transport)
    edit(client, subscription(receiver), subscription(receiver, "<dscp>10</dscp>", id=2))
    data = client.get(("subtree", subscriptions(change("", id=2)))).data_ele
    assert texts(data, IDS) == ["2"]
    assert text(data, ".//sn:configured-subscription-state") == "valid"

    data = client.get_config("running", ("subtree", subscriptions(change("<dscp/>", 2)))).data_ele
    assert [local_name(leaf) for leaf in select(data, "*/*/*")] == ["id", "dscp"]

    streams = ("subtree", f'<streams xmlns="{SN}"/>')
    assert texts(client.get(streams).data_ele, "*/*/sn:name") == ["NETCONF", "SYSLOG"]
    assert len(client.get_config("running", streams).data_ele) == 0


@either_transport
def test_validate_and_test_only_judge_without_changing(connect, receiver, transport):
    client = connect(transport)
    good, bad = subscription(receiver), subscription(receiver, "<dscp>64</dscp>")
    assert client.validate("running").ok
    assert client.validate(etree.fromstring(config(subscriptions(good)))).ok
    error = refusal(client.validate, etree.fromstring(config(subscriptions(bad))))
    assert error.tag == "invalid-value"
    assert edit(client, good, test_option="test-only").ok
    assert texts(running(client), IDS) == []


@pytest.mark.parametrize(("first", "second"), [("tls", "uds"), ("uds", "tls")])
def test_a_lock_keeps_others_out_until_its_session_is_killed(connect, receiver, first, second):
    holder, other = connect(first), connect(second)
    holder.lock("running")
    denied = refusal(other.lock, "running")
    assert denied.tag == "lock-denied"
    assert text(denied.xml, "nc:error-info/nc:session-id") == holder.session_id
    assert refusal(edit, other, subscription(receiver)).tag == "in-use"
    assert edit(holder, subscription(receiver, id=2)).ok

    other.kill_session(holder.session_id)
    with other.locked("running"):
        edit(other, subscription(receiver))
    until(lambda: not holder.connected, "the killed session to end")
    assert sorted(texts(running(other), IDS)) == ["1", "2"]


def test_the_user_receiver_may_read_and_not_write(connect, receiver):
    admin, reader = connect("tls"), connect("tls", "receiver")
    edit(admin, subscription(receiver))
    errors = [
        refusal(edit, reader, deletion()),
        refusal(reader.lock, "running"),
        refusal(reader.kill_session, admin.session_id),
        refusal(reader.dispatch, etree.fromstring(reset())),
    ]
    assert [error.tag for error in errors] == ["access-denied"] * 4
    assert texts(running(reader), IDS) == texts(running(admin), IDS) == ["1"]
