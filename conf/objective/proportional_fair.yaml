# The geometric mean of the users' mean rates, weighted by scenario.weights.
defaults:
  - /options_of_proportional_fair@_here_
