"""Hydra's errors in few words."""

import yaml
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException


def short_message(error: Exception) -> str:
    """Return a short message for an error of Hydra, OmegaConf or YAML."""
    if isinstance(error, yaml.YAMLError):
        return f"error: a config file is not valid YAML: {error}"
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        return f"error: {error.filename}: {error.strerror}; check hydra.run.dir or hydra.sweep.dir"
    message = str(error).split("\nConfig search path:")[0].strip()
    if isinstance(error.__cause__, OmegaConfBaseException):
        message += "\n" + str(error.__cause__).splitlines()[0]
    if "To append to your config use" in message:  # appending a misspelt key would only fail later
        message = f"{message.splitlines()[0]} There is no such setting; zosga --help lists them."
    return message if message.startswith("error:") else f"error: {message}"
