"""Receivers over HTTPS (draft-ietf-netconf-https-notif): nginx, and Python's own server."""

import json
import os
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from lxml import etree

from rig import certificates, ports
from rig.bundles import CAPABILITY, headers, openssl_verifies, signatures, unbundle
from rig.configuration import (
    GET_CONFIG,
    REPLAY,
    change,
    edit_config,
    reset,
    subscription,
    subscriptions,
)
from rig.events import numbers_of
from rig.https import PREFIX
from rig.subscribing import nacm, rule
from rig.waiting import LEEWAY, until

STARTED, COMPLETED = "subscription-started", "replay-completed"
NGINX = """
daemon off; master_process off; user root; pid nginx.pid; error_log stderr;
events {{}}
http {{
    log_format posts escape=json '{{"version":"$server_protocol","client":"$ssl_client_s_dn",'
        '"connection":$connection,"path":"$uri","body":"$request_body"}}';
    access_log off; client_body_buffer_size 1m; keepalive_requests 7;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t;
    scgi_temp_path t;
    server {{ listen unix:{directory}/sink; return 204; }}
    server {{
        listen 127.0.0.1:{port} ssl {http2};
        ssl_certificate {keys}/receiver.crt; ssl_certificate_key {keys}/receiver.key;
        ssl_client_certificate {keys}/ca.crt; ssl_verify_client on;
        location = /some/path/capabilities {{ default_type application/xml; return 200 "{offer}"; }}
        location = /some/path/relay-notification {{
            access_log posts.log posts; proxy_pass http://unix:{directory}/sink;
        }}
    }}
}}"""
either_form = pytest.mark.parametrize("capabilities", [[], [CAPABILITY]], ids=["alone", "bundled"])


@pytest.mark.parametrize("version", ["1.1", "2.0"])
@either_form
def test_nginx_takes_every_event_in_order_over_connections_that_it_closes(
    new_agent, directory, cleanup, yanglint, version, capabilities
):
    port = cleanup.enter_context(ports.bound("127.0.0.1")).getsockname()[1]
    offered = ["urn:ietf:params:yang-notif:https-capability:encoding:xml", *capabilities]
    offer = "".join(f"<receiver-capability>{each}</receiver-capability>" for each in offered)
    settings = NGINX.format(
        directory=directory,
        keys=directory / "keys",
        port=port,
        http2="http2" * (version == "2.0"),
        offer=f"<receiver-capabilities>{offer}</receiver-capabilities>",
    )
    (directory / "nginx.conf").write_text(settings)
    program = Path(os.environ["HOMEWARD_DAEMONS"]) / "usr/sbin/nginx"
    words = [program, "-e", "stderr", "-p", directory, "-c", "nginx.conf"]
    cleanup.callback(cleanup.enter_context(subprocess.Popen(words)).kill)
    new_agent.set("limits.bundle-bytes = 2048")
    new_agent.start()
    new_agent.publish(range(60))
    nginx = SimpleNamespace(transport="https", address="localhost", port=port)
    new_agent.configure(subscription(nginx, REPLAY, options="<hw:path>/some/path/</hw:path>"))
    log = directory / "posts.log"
    until(lambda: log.exists() and re.search(f"{COMPLETED}.*\n", log.read_text()), "the replay")
    posts = [json.loads(line) for line in log.read_text().splitlines()]
    assert {(post["version"], post["client"]) for post in posts} == {
        (f"HTTP/{version}", "CN=agent")
    }
    assert len({post["connection"] for post in posts}) > 1
    bodies = [post["body"].encode() for post in posts]
    if capabilities:
        yanglint.structures(bodies)
        contents = [content for body in bodies for _, content in unbundle(body)]
    else:
        yanglint.notifications(bodies)
        contents = [etree.fromstring(body)[1] for body in bodies]
    assert numbers_of(contents[1:-1]) == list(range(60))
    new_agent.await_state("hw:backlog", "0")
    yanglint.data("config", new_agent.call(GET_CONFIG)[0])


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_a_receiver_with_no_capabilities_gets_xml_with_filters_and_its_users_rights(
    agent, new_server, version
):
    server = new_server(capabilities=None, version=version)
    agent.call(edit_config(nacm(rule("deny", module_name="ietf-vrrp"))))
    agent.publish(range(6))
    terms = REPLAY + "<stream-xpath-filter>not(//*='port-2')</stream-xpath-filter>"
    agent.configure(subscription(server, terms))
    assert server.await_event(COMPLETED) == [STARTED, 0, 4, COMPLETED]
    assert server.gets == ["/capabilities"]
    assert {post[:2] for post in server.posts} == {("/relay-notification", "application/xml")}
    assert agent.state("sn:excluded-event-records") == "4"
    other = new_server()
    agent.configure(subscription(other, terms, id=2, options="<hw:username>admin</hw:username>"))
    assert other.await_event(COMPLETED) == [STARTED, 0, 1, 3, 4, 5, COMPLETED]


def test_a_receiver_that_offers_json_alone_gets_json(agent, new_server, yanglint):
    server = new_server(capabilities=[PREFIX + "encoding:json"])
    agent.configure(subscription(server))
    until(lambda: len(server.posts) == 1, "the start")
    message = json.loads(server.posts[0].body)["ietf-https-notif:notification"]
    del message["eventTime"]
    yanglint.json("notif", message)
    assert server.posts[0].media_type == "application/json"
    assert message[f"ietf-subscribed-notifications:{STARTED}"]["encoding"].endswith("encode-json")
    agent.configure(change("<encoding>encode-xml</encoding>"))
    until(lambda: "leave out" in (agent.state("hw:last-error") or ""), "the refusal")
    assert {post.media_type for post in server.posts} == {"application/json"}


ODD_CAPABILITIES = {
    "forbidden": (403,),
    "bad request": (400, {}, b"no"),
    "unauthorized": (401,),
    "redirect": (302, {"Location": "/login"}),
    "failure": (500,),
    "unavailable for long": (503, {"Retry-After": 3600}),
    "always busy": (429, {"Retry-After": 1}),
    "plain text": (200, {}, b"OK"),
    "a page": (200, {}, b"<html><body>It works<br></body></html>"),
    "other JSON": (200, {}, b'{"status": "up"}'),
    "not text": (200, {}, bytes(range(128, 256))),
    "too long": (200, {}, b" " * 100_000),
    "never finished": (200, {"Content-Length": 10}, b"{"),
}


def test_no_answer_to_the_get_prevents_the_posts(agent, new_server):
    agent.publish(range(2))
    servers = {}
    for name, answer in ODD_CAPABILITIES.items():
        for terms in ("", "<encoding>encode-xml</encoding>"):
            server = servers[name, terms] = new_server()
            server.answer_get = lambda answer=answer: answer
            agent.configure(subscription(server, REPLAY + terms, id=len(servers)))
    for case, server in servers.items():
        assert server.await_event(COMPLETED) == [STARTED, 0, 1, COMPLETED], case


def test_a_short_retry_after_on_the_get_is_waited_for(agent, new_server):
    server = new_server(capabilities=[PREFIX + "encoding:json"])
    answers = iter([(503, {"Retry-After": 1}), server.answer_get()])
    server.answer_get = lambda: next(answers)
    agent.configure(subscription(server))
    assert until(lambda: server.posts or None, "a POST")[0].media_type == "application/json"


def take_only(server, encoding, headers=None):
    opening = {"xml": b"<", "json": b"{"}[encoding]
    server.answer = lambda body: (204,) if body.startswith(opening) else (415, headers)


def media_type_of(server, words):
    """The media type in which the server took the message that has these words."""
    taken = (post for post in server.posts if post.status == 204 and words in post.body)
    return next((post.media_type for post in taken), None)


@pytest.mark.parametrize(
    ("capabilities", "first", "second"),
    [
        (None, "json", "xml"),
        ([PREFIX + "encoding:xml", PREFIX + "encoding:json", CAPABILITY], "json", "xml"),
        ([PREFIX + "encoding:json"], "xml", "json"),
    ],
    ids=["unlisted", "both listed", "wrongly listed"],
)
def test_a_415_has_the_other_encoding_tried_each_time(
    agent, new_server, capabilities, first, second
):
    server = new_server(capabilities=capabilities)
    take_only(server, first, {"Retry-After": 3600})
    agent.publish([0])
    agent.configure(subscription(server, REPLAY))
    assert until(lambda: media_type_of(server, b"port-0"), "event 0") == f"application/{first}"
    take_only(server, second)
    agent.publish([2])
    assert until(lambda: media_type_of(server, b"port-2"), "event 2") == f"application/{second}"
    agent.await_state("hw:backlog", "0")
    assert agent.state("hw:skipped-records") == "0"


def test_a_415_does_not_override_a_configured_encoding(agent, new_server):
    server = new_server()
    take_only(server, "json")
    agent.configure(subscription(server, "<encoding>encode-xml</encoding>"))
    until(lambda: len(server.posts) >= 3, "three attempts")
    assert {post.media_type for post in server.posts} == {"application/xml"}


def test_openssl_verifies_a_bundle_in_json(agent, new_server, directory, yanglint):
    server = new_server(capabilities=[CAPABILITY])
    agent.call(edit_config(headers("message-signature", "notification-signature")))
    agent.publish(range(3))
    agent.configure(subscription(server, REPLAY + "<encoding>encode-json</encoding>"))
    until(lambda: any(COMPLETED.encode() in post.body for post in server.posts), "the replay")
    bodies = [post.body for post in server.posts]
    yanglint.structures(bodies)
    kinds = ("message", "notification")
    found = [each for body in bodies for kind in kinds for each in signatures(body, kind)]
    assert len(found) == len(bodies) + 5
    certificate = agent.credentials("agent").certificate
    assert all(openssl_verifies(certificate, *each, directory) for each in found)


@pytest.mark.parametrize("status", [301, 307, 401, 404, 415, 500, 503])
def test_only_a_2xx_moves_the_cursor_and_no_redirect_is_followed(agent, new_server, status):
    server, elsewhere = new_server(), new_server()
    location = {"Location": f"https://127.0.0.1:{elsewhere.port}/relay-notification"}
    server.answer = lambda body: (status, location) if b"port-2" in body else (200, {}, b"ok")
    agent.publish(range(4))
    agent.configure(subscription(server, REPLAY))
    until(lambda: [post.status for post in server.posts].count(status) >= 3, "three attempts")
    until(lambda: str(status) in (agent.state("hw:last-error") or ""), "the last error")
    assert (agent.state("hw:backlog"), elsewhere.clients) == ("2", [])
    assert len(server.gets) >= 3
    server.answer = lambda _: (202,)
    assert [each for each in server.await_event(3) if isinstance(each, int)] == [0, 1, 2, 3]


def test_retry_after_is_waited_for_and_the_same_message_is_sent_again(agent, new_server):
    server = new_server(capabilities=[CAPABILITY])
    agent.configure(subscription(server))
    server.await_event(STARTED)
    answers = iter([(429, {"Retry-After": LEEWAY})])
    server.answer = lambda _: next(answers, (204,))
    agent.publish([0])
    until(lambda: f"again in {LEEWAY} s" in (agent.state("hw:last-error") or ""), "the last error")
    assert server.await_event(0) == [STARTED, 0]
    _, refused, taken = server.posts
    assert (taken.body, taken.time - refused.time >= LEEWAY) == (refused.body, True)
    agent.await_state("hw:backlog", "0")
    assert agent.state("hw:last-error") is None


def test_a_reset_ends_the_wait(agent, new_server):
    server, answers = new_server(), iter([(503, {"Retry-After": "3600"})])
    server.answer = lambda _: next(answers, (204,))
    agent.configure(subscription(server))
    until(lambda: agent.state("hw:last-error"), "the last error")
    agent.call(reset())
    server.await_event(STARTED)


@either_form
@pytest.mark.parametrize("status", [400, 413, 422])
def test_a_record_that_is_refused_for_good_is_counted_announced_and_passed(
    agent, new_server, capabilities, status
):
    server = new_server(capabilities=capabilities)
    server.answer = lambda body: (status, {}, b"no\x1b[2J") if b"port-4<" in body else (204,)
    agent.publish(range(8))
    agent.configure(subscription(server, REPLAY))
    gap = f"{STARTED} skipped=1"
    assert server.await_event(COMPLETED) == [STARTED, 0, 1, 2, 3, gap, 5, 6, 7, COMPLETED]
    agent.await_state("hw:backlog", "0")
    assert agent.state("hw:skipped-records") == "1"
    assert str(status) in agent.state("hw:last-error")
    ids = [
        re.findall(rb"message-id>(\d+)", post.body) for post in server.posts if post.status == 204
    ]
    assert ids == [[b"%d" % (at + 1)] * len(capabilities) for at in range(len(ids))]
    agent.await_log("a record was skipped")
    assert "\x1b" not in agent.log()


def test_a_receiver_that_refuses_everything_loses_nothing(agent, new_server):
    server = new_server(capabilities=[CAPABILITY])
    agent.configure(subscription(server))
    server.await_event(STARTED)
    server.answer = lambda _: (400,)
    agent.publish(range(4))
    until(lambda: len(server.gets) >= 3, "new sessions")
    server.answer = lambda _: (204,)
    assert [each for each in server.await_event(3) if each != STARTED] == [0, 1, 2, 3]
    assert agent.state("hw:skipped-records") == "0"


def test_bundles_shrink_to_what_the_receiver_takes(agent, new_server):
    server = new_server(capabilities=[CAPABILITY])
    server.answer = lambda body: (413,) if len(body) > 10_000 else (204,)
    agent.publish(range(1000))
    agent.configure(subscription(server, REPLAY))
    assert server.await_event(COMPLETED) == [STARTED, *range(1000), COMPLETED]
    assert [post.status for post in server.posts].count(413) < 20


def test_an_idle_connections_end_is_no_loss_unless_the_receiver_has_gone(agent, new_server):
    server = new_server()
    agent.configure(subscription(server))
    server.await_event(STARTED)
    agent.publish([0])
    agent.await_state("hw:backlog", "0")
    server.hang_up()
    agent.publish([1])
    assert server.await_event(1) == [STARTED, 0, 1]
    server.stop()
    agent.await_state("sn:state", "connecting")


def test_the_server_must_prove_its_name_to_a_trusted_ca(new_agent, new_server, directory):
    ca = certificates.make(directory, "ca", role=certificates.AUTHORITY)
    settings = new_agent.settings.read_text()
    new_agent.settings.write_text(settings.replace("[tls]", f'[tls]\nhttps-cas = "{ca.path}"'))
    new_agent.start()

    def server_named(alternatives):
        own = certificates.make(directory, "collector", ca, alternatives=alternatives)
        credentials = new_agent.credentials("receiver")
        return new_server(credentials._replace(certificate=own.path, key=own.key))

    servers = [new_server(), server_named("DNS:other.example"), server_named("IP:127.0.0.1")]
    new_agent.configure(*(subscription(server, id=id) for id, server in enumerate(servers)))
    servers[2].await_event(STARTED)
    for id, words in enumerate(["not from a trusted CA", "not valid for name"]):
        error = until(lambda id=id: new_agent.state("hw:last-error", id), "the last error")
        assert (words in error, servers[id].gets) == (True, []), error


@pytest.mark.parametrize(
    ("transport", "path", "tag"),
    [
        ("https", "a/b", "invalid-value"),
        ("https", "/a b", "invalid-value"),
        ("https", "/a?b", "invalid-value"),
        ("https", "/a%zz", "invalid-value"),
        ("https", "/a&#13;&#10;X: y", "invalid-value"),
        ("netconf-tls", "/a", "unknown-element"),
    ],
)
def test_a_path_that_is_none_is_refused(agent, transport, path, tag):
    receiver = SimpleNamespace(transport=transport, address="127.0.0.1", port=1)
    entry = subscription(receiver, options=f"<hw:path>{path}</hw:path>")
    with agent.session() as session:
        assert session.refusal(edit_config(subscriptions(entry))).tag == tag
