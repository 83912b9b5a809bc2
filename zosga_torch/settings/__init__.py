"""What a run is to do: `Scenario`, the typed settings, the config files and the user's plug-ins."""
