"""Making and reading the notifications of homeward-events."""

from rig.xmlns import BASE_EVENTS, EVENTS, local_name


def fields(content):
    """The notification's name, and its leaves by theirs."""
    assert content.tag.startswith(f"{{{EVENTS}}}"), content.tag
    return local_name(content), {local_name(leaf): leaf.text for leaf in content}


def take_link_change(session, links):
    """The next notification that is of one of `links`, or of none: its name, link and reason.

    The kernel may report a port that was set up at boot at any time after the agent has started.
    """
    while True:
        content = session.take()
        # The stream also tells of the test's own sessions and edits.
        if not content.tag.startswith(f"{{{BASE_EVENTS}}}"):
            name, leaves = fields(content)
            if leaves.get("name") in (None, *links):
                return name, leaves.get("name"), leaves.get("reason")


def add_link(name):
    return f"ip link add {name} type dummy\nip link set {name} up\n"
