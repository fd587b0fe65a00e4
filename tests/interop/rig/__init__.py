"""What the scenarios are built from. It reaches the agent only as a user would."""

from pathlib import Path

SUITE = Path(__file__).resolve().parents[1]
PROJECT = SUITE.parents[1]
