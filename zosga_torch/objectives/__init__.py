"""From an effective channel to the users' rates, their value F, and D = ∂F/∂conj(H)."""
