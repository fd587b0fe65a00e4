"""Validating messages with libyang, against the modules and features that the agent advertises."""

import json
from itertools import count

from lxml import etree

from . import commands, modules, updates

# The modules of the events and state that tests publish. They are the device's, not the agent's.
EVENT_MODULES = ["ietf-alarms", "ietf-vrrp", "example-alarm-types", "example-module"]


class Invalid(AssertionError):
    pass


class Yanglint:
    def __init__(self, library, directory):
        self._modules = {
            module.name: module.features
            for module in modules.advertised(library)
            if module.implemented
        }
        self._directory, self._numbers = directory, count()
        directory.mkdir()

    def notifications(self, messages, operational=None):
        """`operational` is a <data> that holds what the notifications refer to."""
        assert messages
        files = [self._file(message) for message in messages]
        self._check("nc-notif", files, self._operational(operational))

    def reply(self, request, reply, operational=None):
        """The envelope and the output; but <data> is anyxml, so its content needs `data`."""
        options = ["-R", self._file(request), *self._operational(operational)]
        self._check("nc-reply", [self._file(reply)], options)

    def data(self, kind, data):
        """`data` and `config` are whole datastores; `get` and `getconfig` may be filtered."""
        assert len(data)
        self._check(kind, [self._contents(data)])

    def structures(self, messages):
        """Bundles or envelopes, in either encoding."""
        assert messages
        for raw in messages:
            self._check("get", [self._file(raw, "json" if raw.startswith(b"{") else "xml")])

    def updates(self, messages, operational=None):
        """Notifications in one encoding, and the data in their updates, which is anydata."""
        inner = dict.fromkeys(each for raw in messages for each in updates.documents(raw))
        assert inner
        if messages[0].startswith(b"{"):
            bare = (json.dumps(updates.unwrap(raw)).encode() for raw in messages)
            self._check("notif", [self._file(each, "json") for each in bare])
            self._check("get", [self._file(each.encode(), "json") for each in inner])
        else:
            self.notifications(messages, operational)
            self._check("get", [self._file(each.encode()) for each in inner])

    def json(self, kind, value):
        """`notif` is a notification with no envelope."""
        self._check(kind, [self._file(json.dumps(value).encode(), "json")])

    def to_json(self, kind, data):
        return json.loads(self._check(kind, [self._contents(data)], ["--format=json"]))

    def sessions(self, sessions, operational=None):
        """Everything that the agent sent on `sessions` after its hellos."""
        self.notifications([raw for each in sessions for raw in each.notifications], operational)
        for session in sessions:
            for request, reply in session.exchanges:
                self.reply(request, reply, operational)

    def _operational(self, data):
        return [] if data is None else ["-O", self._contents(data)]

    def _contents(self, data):
        return self._file(b"".join(etree.tostring(top) for top in data))

    def _file(self, content, extension="xml"):
        path = self._directory / f"{next(self._numbers)}.{extension}"
        path.write_bytes(content)
        return path

    def _check(self, kind, files, options=()):
        features = self._modules | {name: [] for name in EVENT_MODULES}
        done = commands.attempt(
            *("yanglint", "--disable-searchdir", f"--type={kind}", *options),
            *(f"--path={place}" for place in modules.SEARCH_PATH),
            *(f"--features={name}:{','.join(names)}" for name, names in features.items()),
            *map(modules.file_of, features),
            *files,
        )
        # yanglint reports some errors and still exits with 0.
        if done.returncode != 0 or "err :" in done.stderr or "YANGLINT[E]" in done.stderr:
            raise Invalid(done.stderr)
        return done.stdout
