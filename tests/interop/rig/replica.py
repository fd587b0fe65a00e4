"""A receiver's copy of a datastore: RFC 8072's edits, as RFC 8641 3.5.2 has them applied."""

from copy import deepcopy
from dataclasses import replace

from .pushing import FOO
from .updates import USER_ORDERED, Node, steps

# What is never sent on change, of the data that tests select.
COUNTERS = {"statistics", "packets", "turns"}
COUNTERS |= {f"denied-{what}" for what in ("operations", "data-writes", "notifications")}


def without_counters(node):
    kept = [without_counters(child) for child in node.children if child.name not in COUNTERS]
    return _without_empty(replace(node, children=kept))


def _without_empty(node):
    """A container with no presence goes with the last of its content."""
    return replace(node, children=[it for it in node.children if it.children or it.name != "foo"])


class Replica:
    def __init__(self, is_dampened=False):
        """Only with dampening may an edit create what is there, or delete what is not."""
        self.root, self.syncs, self.operations = None, 0, set()
        self._is_dampened, self._patches = is_dampened, 0

    def forget(self):
        """It has no copy, and ignores patches, until the next full update."""
        self.root = None

    def apply(self, update):
        if update.contents:
            self.root, self._patches = deepcopy(update.contents), 0
            self.syncs += 1
            return
        if self.root is None:
            return
        assert update.patch_id == self._patches
        assert update.edits or update.is_incomplete
        self._patches += 1
        for edit in update.edits:
            self.operations.add(edit.operation)
            self._edit(edit, self._is_dampened or update.is_incomplete)

    def equals(self, data):
        return self.root is not None and self.root.outline() == without_counters(data).outline()

    def _edit(self, edit, may_restate):
        *outer, last = steps(edit.target)
        parents = self.root.follow(outer)
        if not parents and edit.operation == "delete" and may_restate:
            return
        assert len(parents) == 1, edit
        siblings = parents[0].children
        places = [at for at, node in enumerate(siblings) if last.matches(node)]
        is_new = edit.operation in ("create", "insert")
        assert len(places) == (not is_new) or (may_restate and len(places) < 2), edit
        assert (edit.value is None) == (edit.operation in ("delete", "move")), edit
        assert edit.value is None or last.matches(edit.value), edit
        old = siblings.pop(places[0]) if places else None
        match edit.operation:
            case "create":
                assert last.name not in USER_ORDERED, edit
                siblings.insert(places[0] if old else len(siblings), deepcopy(edit.value))
            case "replace":
                assert old, edit
                siblings.insert(places[0], deepcopy(edit.value))
            case "insert" | "move":
                assert last.name in USER_ORDERED, edit
                siblings.insert(_place(edit, outer, siblings), deepcopy(edit.value) or old)
            case other:
                assert other == "delete"


class JournalledReplica(Replica):
    """Its patches are cut to the rights at their sending, which may be newer than its copy. The
    agent owes it a full update after any that do not fit."""

    def apply(self, update):
        try:
            super().apply(update)
        except AssertionError:
            self.forget()

    def equals(self, data):
        self.root = self.root and _without_empty(self.root)
        return super().equals(data)

    def _edit(self, edit, may_restate):
        """Patches are made for no user, so they take /foo to be there for as long as it has hidden
        content. It has no presence, so that means nothing (RFC 7950 7.5.1)."""
        if not self.root.all(FOO):
            self.root.children.append(Node("example-module", "foo"))
        super()._edit(edit, may_restate or edit.target == FOO)


def _place(edit, outer, siblings):
    if edit.where in ("before", "after"):
        *around, point = steps(edit.point)
        assert around == outer, edit
        (at,) = [at for at, node in enumerate(siblings) if point.matches(node)]
        return at + (edit.where == "after")
    return 0 if edit.where == "first" else len(siblings)
