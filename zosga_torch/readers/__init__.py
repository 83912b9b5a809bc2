"""Users' files. `array_file.ArrayFile` reads channels, and `power_log.read_power_log` a rig's log."""
