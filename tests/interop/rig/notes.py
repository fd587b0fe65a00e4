"""State of any size: a module with one list of notes."""

NOTES = "urn:example:notes"
ALL = "/example-notes:notes"
MODULE = f"""module example-notes {{
  yang-version 1.1; namespace "{NOTES}"; prefix n;
  container notes {{
    config false;
    list note {{ key name; leaf name {{ type string; }} leaf text {{ type string; }} }}
  }}
}}"""


def install(agent, text=MODULE, name="example-notes"):
    (agent.directory / "yang").mkdir(exist_ok=True)
    (agent.directory / f"yang/{name}.yang").write_text(text)


def notes(texts):
    """`texts` has each note's text under its name."""
    entries = (f"<note><name>{name}</name><text>{texts[name]}</text></note>" for name in texts)
    return f'<notes xmlns="{NOTES}">{"".join(entries)}</notes>'
