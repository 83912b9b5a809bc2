"""Records one step of plain torch code, and replays it as one kernel."""
