"""The objectives. Each turns an effective channel into the users' rates, their value F, and D = ∂F/∂conj(H)."""
