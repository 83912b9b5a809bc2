"""The C++ source, and how it is built, cached and launched. Only the subjects' `fused` modules import this."""
