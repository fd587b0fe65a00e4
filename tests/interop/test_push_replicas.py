"""Whatever happens, a receiver that applies the updates ends up with what `get-data` returns."""

import random
from itertools import count
from urllib.parse import quote
from xml.sax.saxutils import escape

import pytest

from rig import tls
from rig.configuration import edit_config, subscription
from rig.curl import MODULE, URI, Curl
from rig.pushing import (
    ALL_INTERFACES,
    BAR,
    FOO,
    HOUR,
    JOURNALLED,
    establish,
    fan,
    foo,
    get_data,
    hops,
    on_change,
    target,
)
from rig.receiver import Receiver
from rig.replica import JournalledReplica, Replica, without_counters
from rig.subscribing import leaves, modify, operation
from rig.updates import Node, Update, parse
from rig.waiting import PATIENCE, until
from rig.xmlns import EXAMPLE, INTERFACES, NACM, NC, SN

ROUNDS = 30
DEVICE = f"{ALL_INTERFACES} | {FOO} | {BAR}"
EVERYTHING = f"{DEVICE} | /ietf-netconf-acm:nacm"
SELECTIONS = [
    (EVERYTHING, "operational"),
    (None, "running"),
    (f"{ALL_INTERFACES}/interface[enabled='true'] | {FOO}/fan[speed > 1]/alarm", "operational"),
    (foo("<fan><tray>a</tray></fan><tag/><log/>"), "operational"),
]
# Each needs escaping in a path, in XML or in JSON.
NAMES = ["a", "b,c", "d/e=f", "100% <é>", 'g "h"']
HIDEABLE = [
    "/if:interfaces/if:interface[if:name='v0']",
    "/if:interfaces/if:interface/if:phys-address",
    "/ex:foo",
    "/ex:foo/ex:fan[ex:tray='a'][ex:name='a']",
    "/ex:foo/ex:fan/ex:speed",
    "/ex:foo/ex:log",
    "/n:nacm/n:rule-list/n:rule[n:name='a']",
]


def nacm(content):
    return edit_config(f'<nacm xmlns="{NACM}" xmlns:nc="{NC}">{content}</nacm>')


def hiding(paths):
    prefixes = f'xmlns:if="{INTERFACES}" xmlns:ex="{EXAMPLE}" xmlns:n="{NACM}"'
    rules = "".join(
        f"<rule><name>hide-{HIDEABLE.index(path)}</name><path {prefixes}>{path}</path>"
        "<action>deny</action></rule>"
        for path in paths
    )
    return nacm(
        "<groups><group><name>noc</name><user-name>receiver</user-name></group></groups>"
        f'<rule-list nc:operation="replace"><name>noc</name><group>noc</group>{rules}'
        "<rule><name>rest</name><action>permit</action></rule></rule-list>"
    )


class Churn:
    """Changes at random to the links, to producers' state and to running."""

    def __init__(self, agent, router, rng, cleanup):
        self.agent, self.router, self.rng, self.cleanup = agent, router, rng, cleanup
        self.links = set()
        self.suppliers = [cleanup.enter_context(agent.supplier()) for _ in range(2)]
        self.admin = cleanup.enter_context(agent.session())
        self.admin.call(hiding([]))

    def step(self):
        kinds = [self.link, self.supply, self.withdraw, self.reorder, self.hide]
        self.rng.choices(kinds, [3, 6, 2, 2, 1])[0]()

    def some(self, choices):
        return self.rng.sample(choices, self.rng.randint(0, len(choices)))

    def link(self):
        number = self.rng.randrange(3)
        name = f"{self.rng.choice('vw')}{number}"
        if number not in self.links:
            self.router.ip(f"link add v{number} up type veth peer name w{number}")
            self.links.add(number)
        elif self.rng.random() < 0.2:
            self.router.ip(f"link delete {name}")
            self.links.remove(number)
        else:
            address = f"address 02:00:00:00:00:0{self.rng.randrange(10)}"
            self.router.ip(f"link set {name} {self.rng.choice(['up', 'down', address])}")

    def fan(self):
        rng = self.rng
        parts = [
            leaves(speed=rng.randrange(4)),
            leaves(turns=rng.randrange(99)),
            f'<blade xmlns:x="{EXAMPLE}">x:{rng.choice(["axial", "radial"])}</blade>',
            rng.choice(["<mains/>", "<battery>true</battery>"]),
            rng.choice(["<alarm/>", "<alarm><text>hot</text></alarm>"]),
        ]
        return fan(rng.choice(NAMES), "".join(self.some(parts)), rng.choice(NAMES[:2]))

    def supply(self):
        rng = self.rng
        texts = [escape(each) for each in rng.choices(NAMES, k=rng.randrange(4))]
        parts = [
            leaves(level=rng.randrange(3)),
            leaves(packets=rng.randrange(99)),
            "".join(leaves(tag=each) for each in texts),
            leaves(log="".join(leaves(entry=leaves(text=each)) for each in texts)),
            self.fan(),
        ]
        port = leaves(name=f"v{rng.randrange(4)}", description=rng.randrange(3))
        described = f'<interfaces xmlns="{INTERFACES}">{leaves(interface=port)}</interfaces>'
        tops = [foo("".join(self.some(parts))), hops(*self.some(NAMES)), described]
        supplier = rng.choice(self.suppliers)
        (supplier.replace if rng.random() < 0.2 else supplier.merge)(
            "".join(self.some(tops)) or foo()
        )

    def withdraw(self):
        at = self.rng.randrange(2)
        entry = f"{FOO}/fan=a,{quote(self.rng.choice(NAMES), safe='')}"
        paths = [entry, f"{entry}/alarm", f"{FOO}/log", f"{FOO}/level", FOO, BAR, None]
        if path := self.rng.choice(paths):
            self.suppliers[at].delete(path)
        else:
            self.suppliers[at].close()
            self.suppliers[at] = self.cleanup.enter_context(self.agent.supplier())

    def reorder(self):
        rules = "".join(
            leaves(rule=leaves(name=escape(name), action=self.rng.choice(["permit", "deny"])))
            for name in self.some(NAMES)
        )
        end = self.rng.choice(["first", "last"])
        place = f'xmlns:y="urn:ietf:params:xml:ns:yang:1" y:insert="{end}"'
        content = leaves(name=self.rng.choice("xy"), group="others") + rules
        self.admin.call(nacm(f'<rule-list nc:operation="replace" {place}>{content}</rule-list>'))

    def hide(self):
        self.admin.call(hiding(self.rng.sample(HIDEABLE, self.rng.randrange(3))))


@pytest.fixture
def rng(request):
    return random.Random(request.config.getoption("--seed"))


def settle(session, replicas):
    """`replicas` has, by id, each copy with its selection and its datastore."""
    wrong = []

    def all_agree():
        data = {selected: get_data(session, *selected) for _, selected in replicas.values()}
        while session.has_unread():
            if not (content := session.take()).tag.startswith(f"{{{SN}}}"):
                update = Update.of(Node.from_xml(content))
                replicas[update.id][0].apply(update)
        wrong[:] = [
            (id, it, data[of]) for id, (it, of) in replicas.items() if not it.equals(data[of])
        ]
        return not wrong

    try:
        until(all_agree, "the copies to agree")
    except TimeoutError:
        id, replica, data = wrong[0]
        assert replica.root, f"subscription {id} is owed a full update"
        assert replica.root.outline() == without_counters(data).outline(), id


def test_dynamic_copies_agree_whatever_the_filter_and_the_dampening(
    device, router, log_in, rng, yanglint, cleanup
):
    session, replicas, held = log_in(), {}, []
    churn = Churn(device, router, rng, cleanup)
    for selection, datastore in SELECTIONS:
        for dampening in (0, 3, HOUR):
            id = session.subscribe(
                establish(selection, on_change(dampening_period=dampening), datastore)
            )
            replicas[id] = (Replica(dampening > 0), (selection, datastore))
            held += [id] * (dampening == HOUR)
    for _ in range(ROUNDS):
        for _ in range(rng.randint(1, 10)):
            churn.step()
        for id in held:
            session.call(modify(id, on_change(dampening_period=0)))
        settle(session, replicas)
        for id in held:
            session.call(modify(id, on_change(dampening_period=HOUR)))
    assert {replica.syncs for replica, _ in replicas.values()} == {1}
    first, _ = next(iter(replicas.values()))
    assert first.operations == {"create", "delete", "insert", "move", "replace"}
    yanglint.updates(session.notifications)


def test_configured_copies_agree_through_lost_transports(device, router, rng, yanglint, cleanup):
    receiver = cleanup.enter_context(
        Receiver(tls.client(device.credentials("receiver")), host=router)
    )
    device.start()
    churn, replicas = Churn(device, router, rng, cleanup), {}
    for id, (dampening, more) in enumerate([(0, ""), (3, ""), (0, JOURNALLED), (3, JOURNALLED)], 1):
        terms = target(EVERYTHING) + on_change(dampening_period=dampening) + more
        device.configure(subscription(receiver, terms, id=id, stream=None))
        kind = JournalledReplica if more else Replica
        replicas[id] = (kind(dampening > 0), (EVERYTHING, "operational"))
    session = receiver.accept()
    for _ in range(ROUNDS):
        for _ in range(rng.randint(1, 10)):
            churn.step()
        if rng.random() < 0.3:
            session.close()
            for _ in range(rng.randint(0, 5)):
                churn.step()
            for replica, _ in replicas.values():
                replica.forget()
            session = receiver.accept()
        settle(session, replicas)
    yanglint.updates([raw for each in receiver.sessions for raw in each.notifications])


def test_a_json_copy_agrees(device, router, rng, yanglint, cleanup):
    curl = Curl(device, device.listen("restconf"), "2")
    device.start()
    churn, replica, messages = Churn(device, router, rng, cleanup), Replica(), []
    parameters = {
        "ietf-yang-push:datastore": "ietf-datastores:operational",
        "ietf-yang-push:datastore-xpath-filter": DEVICE,
        "ietf-yang-push:on-change": {},
    }
    uri = curl.rpc("establish", **parameters).json()[f"{MODULE}:output"][URI]
    marker, marks = cleanup.enter_context(device.supplier()), map(str, count())

    def agrees():
        """Reads up to a change of its own, which nothing hides, and so reads all before it."""
        marker.merge(operation("bar", leaves(text=(mark := next(marks))), EXAMPLE))
        while not (replica.root and replica.root.get(f"{BAR}/text") == mark):
            messages.append(events.take_text().encode())
            replica.apply(Update.of(parse(messages[-1])))
        (data,) = curl("GET", "/restconf/data", user="receiver").json().values()
        wanted = {name: top for name, top in data.items() if f"/{name}" in DEVICE.split(" | ")}
        return replica.equals(Node.from_json(wanted))

    with curl.follow(uri, patience=10 * PATIENCE) as events:
        for _ in range(ROUNDS // 5):
            for _ in range(20):
                churn.step()
            until(agrees, "the copy to agree")
    assert replica.syncs == 1
    yanglint.updates(messages)
