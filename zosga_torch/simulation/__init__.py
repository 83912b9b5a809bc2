"""`simulate` and its `Result`: the loop, evaluation, statistics, and fitting chunks to memory."""
