"""Ways to ask the agent for `size` of something. Each returns the refusal's text, or None."""

import json
import re
import socket
from contextlib import ExitStack, suppress
from http.client import HTTPResponse

from h2.connection import H2Connection
from h2.events import ResponseReceived, StreamReset

from . import commands, http2, notes, pushing, tls, udp_notif
from .agent import connect
from .configuration import config, edit_config, subscriptions
from .curl import JSON, MODULE
from .events import alarm
from .session import Session
from .subscribing import FROM_THE_START, establish, nacm, operation, subtree, xpath
from .waiting import PATIENCE, until
from .xmlns import NACM, NC, NM, SN, SNR, UNT, local_name, texts

NS = 'xmlns="urn:example:limits"'
MIB = 1 << 20
SO_RCVBUFFORCE = 33


def repeat(template, count):
    return "".join(template.format(index) for index in range(count))


def padded(before, after, size, filler="x"):
    return before + filler * (size - len(before) - len(after)) + after


def nested(depth):
    return f"<a {NS}>" + "<a>" * (depth - 1) + "</a>" * depth


def refusal_in(reply):
    return " ".join(texts(reply, "nc:rpc-error/*")) or None


def told(content):
    """A state change's name and leaves."""
    return " ".join([local_name(content), *content.itertext()])


def logged(agent, words):
    return until(lambda: re.search(f".*{words}.*", agent.log()), f"the agent to log {words!r}")[0]


# Events


def event(make):
    def probe(agent, size):
        return " ".join(f"{each.code} {each.message}" for each in agent.offer([make(size)])) or None

    return probe


def event_bytes(agent, size):
    """Sent in pieces, since it may be more than either side should hold."""
    with connect(agent.events_socket) as connection:
        before, after = f"<a {NS}>".encode(), b"</a>"
        connection.sendall(b"EVENT NETCONF %d\n%s" % (size, before))
        for left in range(size - len(before) - len(after), 0, -MIB):
            connection.sendall(b"x" * min(left, MIB))
        connection.sendall(after)
        answer = connection.makefile().readline()
    return None if answer == "OK 1\n" else answer


event_depth = event(nested)
json_depth = event(lambda size: '{"example:a":' * size + "1" + "}" * size)
attributes = event(lambda size: f"<a {NS}" + repeat(" a{}=''", size) + "/>")
declarations = event(lambda size: f"<a {NS}><a" + repeat(" xmlns:p{}='u:u'", size - 1) + "/></a>")
namespace = event(lambda size: f"<a xmlns='{padded('urn:', '', size)}'/>")
member_name = event(lambda size: json.dumps({"example:a": {"x" * size: 1}}))
json_values = event(lambda size: '{"example:a":{"b":[' + ",".join("1" * size) + "]}}")


@event
def entities(size):
    """Each expands to ten of the one before it."""
    rules = "".join(f"<!ENTITY e{at + 1} '{f'&e{at};' * 10}'>" for at in range(size))
    return f"<!DOCTYPE a [{rules}]><a {NS}>&e{size};</a>" if size else f"<a {NS}>&amp;</a>"


def filter_steps(agent, size):
    """The filter visits each of the event's `size` elements once for each of them."""
    agent.offer([f"<a {NS}>{'<b/>' * size}</a>"])
    with agent.session() as session:
        costly = f"count(/*/*) = {size} and not(/*/*[../*[false()]])"
        session.subscribe(establish(xpath(costly) + FROM_THE_START))
        first = session.take()
    return None if local_name(first) == "a" else told(first)


def datagrams(options):
    """For a record of about `size` bytes, to a receiver that has these options."""

    def probe(agent, size):
        with udp_notif.Socket() as collector:
            entry = udp_notif.subscription("<encoding>encode-xml</encoding>")
            # Room for every segment, however late they are read.
            collector.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 * MIB)
            agent.configure(entry, udp_notif.instance(collector, options))
            collector.take()
            assert agent.offer([alarm(0, "x" * size)]) == []
            payload = collector.take().payload.decode()
            agent.call(edit_config(f'<subscriptions xmlns="{SN}" {REMOVE}/>'))
        return None if "x" * size in payload else payload

    return probe


# Requests

REMOVE = f'xmlns:nc="{NC}" nc:operation="remove"'


def request(make):
    def probe(agent, size):
        with agent.session() as session:
            return refusal_in(session.request(make(size)))

    return probe


def edit(make):
    """The configuration is judged and not kept, so no receiver is ever dialled."""
    return request(lambda size: f"<validate><source>{config(make(size))}</source></validate>")


def get(content):
    return f"<get><filter>{content}</filter></get>"


def entry(id, terms="", receivers=1):
    each = "<receiver><name>{}</name><hw:address>127.0.0.1</hw:address></receiver>"
    return (
        f"<subscription><id>{id}</id><stream>NETCONF</stream>{terms}"
        f"<transport>hw:netconf-tls</transport><receivers>{repeat(each, receivers)}</receivers>"
        "</subscription>"
    )


def rule_lists(count, content=""):
    lists = repeat(f"<rule-list><name>{{}}</name>{content}</rule-list>", count)
    return f'<nacm xmlns="{NACM}">{lists}</nacm>'


def rpc_bytes(agent, size):
    with agent.session() as session:
        before, after = f'<rpc xmlns="{NC}" message-id="1">{get("")}'.encode(), b"</rpc>"
        with suppress(BrokenPipeError, ConnectionResetError):
            session.connection.sendall(b"\n#%d\n%s" % (len(before), before))
            for left in range(size - len(before) - len(after), 0, -MIB):
                session.connection.sendall(b"\n#%d\n%s" % (min(left, MIB), b" " * min(left, MIB)))
            session.connection.sendall(b"\n#%d\n%s\n##\n" % (len(after), after))
        reply = session._receive().decode()
    return reply if "rpc-error" in reply else None


request_depth = request(lambda size: get(nested(size - 3)))
# Around them are four elements, two declarations and the message-id.
request_elements = request(lambda size: get(f"<a {NS}>{'<b/>' * (size - 7)}</a>"))
xpath_bytes = request(lambda size: establish(xpath(padded("/a['", "']", size))))
subtree_bytes = request(lambda size: establish(subtree(padded(f"<a {NS}>", "</a>", size))))
period = request(lambda size: pushing.establish(notes.ALL, pushing.periodic(size)))
leaf_bytes = edit(lambda size: subscriptions(entry(1, f"<purpose>{'x' * size}</purpose>")))
configured = edit(lambda size: subscriptions(*map(entry, range(size))))
receivers = edit(lambda size: subscriptions(entry(1, receivers=size)))
lists_of_rules = edit(rule_lists)
rules = edit(lambda size: nacm(*["<action>permit</action>"] * size))


@edit
def rule_bytes(size):
    content = padded(
        "<rule><name>r</name><action>permit</action><comment>", "</comment></rule>", 8000
    )
    return rule_lists(size // 8040, content)


@edit
def filters(size):
    each = f"<stream-filter><name>{{}}</name>{xpath('/a')}</stream-filter>"
    return f'<filters xmlns="{SN}">{repeat(each, size)}</filters>'


@edit
def instances(size):
    each = (
        f'<receiver-instance><name>{{}}</name><udp-notif-receiver xmlns="{UNT}">'
        "<remote-address>127.0.0.1</remote-address><remote-port>9</remote-port>"
        "</udp-notif-receiver></receiver-instance>"
    )
    return subscriptions(
        f'<receiver-instances xmlns="{SNR}">{repeat(each, size)}</receiver-instances>'
    )


@edit
def header_entries(size):
    each = (
        "<yang-notification-specific-default><yang-module>m</yang-module>"
        "<yang-notification-name>n{}</yang-notification-name></yang-notification-specific-default>"
    )
    return operation("additional-default-headers", repeat(each, size), NM)


def dynamic(establishing, per_session):
    """Asks for all, whatever the answers, and returns the first refusal."""

    def probe(agent, size):
        refusals = []
        with ExitStack() as stack:
            for index in range(size):
                if index % per_session == 0:
                    session = stack.enter_context(agent.session())
                refusals.append(refusal_in(session.request(establishing)))
        return next(filter(None, refusals), None)

    return probe


# State

HOURLY = pushing.periodic(pushing.HOUR)


def with_notes(then):
    """Supplies notes of about `size` bytes. If they are taken, `then` has the last word."""

    def probe(agent, size):
        with agent.supplier() as supplier:
            for left in range(size, 0, -200_000):
                note = notes.notes({left: "x" * min(left, 200_000)})
                if refusal := supplier.request("merge", note):
                    break
            result = f"{refusal.code} {refusal.message}" if refusal else then(agent, size)
            supplier.delete("/")
        return result

    return probe


def with_entries(then):
    """The same with `size` empty notes, and a filter that visits them all for each of them."""

    def probe(agent, size):
        with agent.supplier() as supplier:
            for first in range(0, size, 4000):
                supplier.merge(notes.notes(dict.fromkeys(range(first, size)[:4000], "")))
            result = request(then)(agent, "/example-notes:notes/note[../note[false()]]")
            supplier.delete("/")
        return result

    return probe


state_bytes = with_notes(lambda *_: None)
update_bytes = with_notes(request(lambda _: pushing.establish(notes.ALL, HOURLY)))
update_steps = with_entries(lambda path: pushing.establish(path, HOURLY))
get_steps = with_entries(lambda path: f'<get><filter type="xpath" select="{path}"/></get>')


def owners(agent, size):
    refusals = []
    with agent.supplier() as supplier:
        for verb, content in (("merge", notes.notes({1: ""})), ("delete", "/")):
            for index in range(size):
                supplier.request("keep", f"owner-{index}")
                refusals.append(supplier.request(verb, content))
    return next((f"{each.code} {each.message}" for each in refusals if each), None)


# Connections


def producers(agent, size):
    with ExitStack() as stack:
        held = [stack.enter_context(dial_local(agent.events_socket)) for _ in range(size)]
        answers = []
        for connection in held:
            with suppress(BrokenPipeError):
                connection.sendall(b"STATE delete 1\n/")
            answers.append(connection.recv(1024).decode())
        # The agent gives a place back before it closes its end.
        for connection in held:
            with suppress(ConnectionResetError):
                connection.shutdown(socket.SHUT_WR)
                connection.makefile().read()
    return next((each for each in answers if each != "OK 1\n"), None)


def dial_local(path):
    """A socket with a timeout does not wait for room in the listener's queue."""

    def attempt():
        with suppress(BlockingIOError):
            return connect(path)

    return until(attempt, "room in the queue")


def sessions(agent, size):
    refused = False
    with ExitStack() as stack:
        for _ in range(size):
            try:
                stack.enter_context(Session(stack.enter_context(connect(agent.netconf_socket))))
            except (ConnectionError, EOFError):
                refused = True
    return logged(agent, "turned away") if refused else None


def handshakes(agent, size):
    """The oldest of `size` silent peers speaks at last."""
    secure = tls.client(agent.credentials("admin"))
    with ExitStack() as stack:
        held = [stack.enter_context(dial(agent, "netconf-tls")) for _ in range(size)]
        try:
            # Once the newest has its session, the agent has accepted them all.
            for connection in (held[-1], held[0]):
                stack.enter_context(Session(stack.enter_context(secure(connection))))
        except (OSError, EOFError):
            return logged(agent, "newer connections")
    return None


def dial(agent, protocol):
    pattern = rf'"{protocol}"\naddress = "127.0.0.1:(\d+)"'
    port = re.search(pattern, agent.settings.read_text())[1]
    return socket.create_connection(("127.0.0.1", int(port)), PATIENCE)


# RESTCONF


def dial_http(agent):
    return tls.client(agent.credentials("admin"))(dial(agent, "restconf"))


def exchange(connection, target, body="", more=""):
    """A POST if there is a body. Returns the status and the body of an answer that is no 2xx."""
    head = f"{'POST' if body else 'GET'} {target} HTTP/1.1\r\nHost: localhost\r\n{more}"
    head += f"Content-Type: {JSON}\r\nContent-Length: {len(body)}\r\n\r\n"
    with suppress(OSError):
        connection.sendall((head + body).encode())
    with HTTPResponse(connection) as answer:
        answer.begin()
        content = answer.read().decode()
    return None if answer.status // 100 == 2 else f"{answer.status} {content}"


ESTABLISH = f"/restconf/operations/{MODULE}:establish-subscription"
INPUT = json.dumps({f"{MODULE}:input": {"stream": "NETCONF"}})


def body_bytes(agent, size):
    with dial_http(agent) as connection:
        return exchange(connection, ESTABLISH, INPUT.ljust(size))


def header_bytes(agent, size):
    with dial_http(agent) as connection:
        return exchange(connection, "/restconf", more=f"Padding: {'x' * size}\r\n")


def unfetched(agent, size):
    with dial_http(agent) as connection:
        refusals = [exchange(connection, ESTABLISH, INPUT) for _ in range(size)]
    return next(filter(None, refusals), None)


def requests_at_once(agent, size):
    """The streams are opened before the client has read that it must not."""
    with http2.secure(agent.credentials("admin"))(dial(agent, "restconf")) as connection:
        client = H2Connection()
        client.initiate_connection()
        head = {":method": "GET", ":scheme": "https", ":authority": "localhost"}
        head[":path"] = "/restconf/streams/NETCONF/xml"
        for index in range(size):
            client.send_headers(1 + 2 * index, list(head.items()), end_stream=True)
        connection.sendall(client.data_to_send())
        answered = 0
        while answered < size:
            data = connection.recv(1 << 16)
            assert data, "the agent closed the connection"
            for each in client.receive_data(data):
                if isinstance(each, StreamReset):
                    return each.error_code.name
                answered += isinstance(each, ResponseReceived)
    return None


# Files


def settings(make):
    def probe(agent, size):
        other = agent.directory / "other.toml"
        other.write_text(agent.settings.read_text() + make(size))
        done = commands.attempt(*agent.launcher, agent.binary, "check", "--config", other)
        assert done.returncode in (0, 1), done.stderr
        return done.stderr if done.returncode else None

    return probe


# NETCONF and SYSLOG count too.
streams = settings(lambda size: repeat('[[streams]]\nname = "s{}"\n', size - 2))
stream_name = settings(lambda size: f'[[streams]]\nname = "{"s" * size}"')
least_journal = settings(lambda size: f'[[streams]]\nname = "s"\njournal-bytes = {size}')
CONTROLLER = '[[controllers]]\nprotocol = "netconf-tls"\naddress = "127.0.0.1"\nport = 1{}\n'
controllers = settings(lambda size: repeat(CONTROLLER, size))


def module(make, then=lambda _: None):
    """The agent is started anew with a module that has these statements."""

    def probe(agent, size):
        agent.stop()
        start = len(agent.log())
        notes.install(agent, f'module big {{ namespace "urn:big"; prefix b; {make(size)} }}', "big")
        agent.start()
        fault = re.search("error: .*", agent.log()[start:])
        return fault[0] if fault else then(agent)

    return probe


file_bytes = module(lambda size: " " * size)
statement_depth = module(lambda size: "b:x {" * size + "}" * size + "extension x;")


@module
def schema_nodes(size):
    thousand = f"grouping g {{ {repeat('leaf l{} {{ type string; }}', 999)} }}"
    return thousand + repeat("container c{} {{ uses g; }}", size // 1000)


# Here the limit shows as a value that is not refused, although it does not match.
pattern_states = module(
    lambda size: f"notification n {{ leaf l {{ type string {{ pattern 'a{{{size}}}'; }} }} }}",
    lambda agent: None if agent.offer(["<n xmlns='urn:big'><l>b</l></n>"]) else "not checked",
)
