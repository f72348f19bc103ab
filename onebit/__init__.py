"""The command line and the wiring behind it: data files, replay, refits and the report page."""
