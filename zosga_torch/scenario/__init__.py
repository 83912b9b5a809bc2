"""`Scenario`, and the sources of its links: a Rician law, a recording, a ray tracer, or a user's model."""
