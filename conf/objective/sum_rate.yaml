# The weighted sum rate, with WMMSE's precoder.
defaults:
  - /options_of_sum_rate@_here_
