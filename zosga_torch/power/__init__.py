"""Learning a surface from received power alone. The amplitude is |Σ a_n z_n|, with z = (1, c) and unknown gains a."""
